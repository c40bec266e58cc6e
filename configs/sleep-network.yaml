# Sleep stages from SST images.
signal: {sfreq: 100, channels: any}
windows: {length_s: 5, train_shifts: 2, score_tail: false}
task: {name: sleep}
transform: {name: sst, with_stft: true, fmax: 25, freq_scale: log, n_freqs: 56, n_frames: 32}
augment: {gain: 0.3, tilt: 0.8, ripple: 0.3, channel_dropout: 0.2}
train: {epochs: 4, steps_per_epoch: 100, learning_rate: 2e-3, weight_decay: 0.05, balance: none}
split: {refit: auto}
