extends: study
model: {name: braindecode/ShallowFBCSPNet}
train: {learning_rate: 3e-3}
augment: {gain: 0, tilt: 0}  # they act on images only
