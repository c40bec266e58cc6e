# Method A's comparisons with the same short training for each run: a single plain transform, and 150 steps of 32
# windows.
windows: {score_tail: false}
split: {name: pid, folds: 2, validation: 0}
transform: {name: sst, n_freqs: 64, n_frames: 32}
augment: {gain: 0.5, tilt: 0.5, channel_dropout: 0.2}
train: {epochs: 1, steps_per_epoch: 150, batch_size: 32, learning_rate: 1e-3}
