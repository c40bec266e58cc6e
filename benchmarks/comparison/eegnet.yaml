extends: study
model: {name: braindecode/EEGNet}
train: {learning_rate: 1e-2}
augment: {gain: 0, tilt: 0}  # they act on images only
