extends: study
model: {name: braindecode/ShallowFBCSPNet}
train: {learning_rate: 1e-3}
