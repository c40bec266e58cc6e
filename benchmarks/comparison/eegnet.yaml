extends: study
model: {name: braindecode/EEGNet}
train: {learning_rate: 1e-2}
