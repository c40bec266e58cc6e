# Seizure against background: the modified ResNet-50 on SST images, beside a linear model of the coupling
# between channels. Our best recipe.
# The budget suits a few hours of EEG; for a whole corpus, raise train.epochs.
windows: {length_s: 5, train_shifts: 2}
transform: {name: sst, with_stft: true, fmax: 40, freq_scale: log, n_freqs: 56, n_frames: 32}
image: {scaling: relative, floor: 0.1}
augment: {gain: 0.3, tilt: 0.8, ripple: 0.3, channel_dropout: 0.2}
model: {name: modified_resnet50, coupling_head: 0.7}
train: {epochs: 4, steps_per_epoch: 100, batch_size: 32, learning_rate: 2e-3, weight_decay: 0.05, balance: patients}
split: {validation: 0.4, refit: true}  # the refit wins the validation patients back
decision: {smoothing: [1, 3, 5, 7], prior_patients: 5}
