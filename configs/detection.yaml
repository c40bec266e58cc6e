# Seizure against background, and our best recipe: the modified ResNet-50 behind an encoder that all channels share.
# docs/methods.md gives the reasons. Training grows with the data, so this suits 4 h as well as 1,000 h.
signal: {sfreq: auto}
windows: {length_s: 10, step_s: auto, train_shifts: 3}
transform:
  {name: sst, with_stft: true, with_coupling: true, with_baseline: true,
   fmin: 1, fmax: 40, n_freqs: 39, n_frames: 20, oversampling: 1}
augment:
  {channels: [2, 10], amplitude: 0.6, filters: 0.3, stretch: 0.15, mix: 0.5, artefacts: 0.3, rhythms: 0.15, shorten: 0.05,
   onsets: 0.15, textbook: 0.25, sleep: 0.1, past_gain: 0.1}
model: {name: modified_resnet50, encoder: [16, 16, 32]}
train: {epochs: 6, steps_per_epoch: auto, learning_rate: 2e-3, weight_decay: 0.05, balance: sources}
split: {validation: 0.4, refit: auto}
decision: {false_alarms_per_day: 24, recent_level: 0.25, smoothing: [2], prior_patients: 5}
