# A small version of the detection recipe, for `ictal demo`: small images, a shallow network, and the lightest
# augmentation.
# The baseline spectrum and the coupling between channels help only after a longer training, so they are left out.
extends: detection
transform: {n_freqs: 13, n_frames: 10, with_coupling: false, with_baseline: false}
augment:
  {channels: [10, 10], amplitude: 0.2, filters: 0, stretch: 0, mix: 0, artefacts: 0, rhythms: 0, shorten: 0,
   onsets: 0, textbook: 0, sleep: 0, past_gain: 0}
model: {repeats: [1, 1, 1, 1]}
split: {folds: 2, validation: 0.2, refit: false}
train: {epochs: 1, steps_per_epoch: 70, batch_size: 16, learning_rate: 6e-3}
