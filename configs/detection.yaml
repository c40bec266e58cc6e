# Seizure against background: the modified ResNet-50 on SST images. Our best recipe.
windows: {length_s: 5, train_shifts: 2}
transform: {name: sst, fmax: 64, n_freqs: 64, n_frames: 32, freq_scale: log}
image: {scaling: relative, floor: 0.01}
augment: {gain: 0.7, tilt: 0.5, channel_dropout: 0.2}
train: {epochs: 5, steps_per_epoch: 100, batch_size: 32, learning_rate: 2e-3, weight_decay: 0.05}
decision: {smoothing: [3, 5, 1]}
