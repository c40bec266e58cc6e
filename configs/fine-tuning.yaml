# What `--init` uses unless it is given another config: few and small steps, so that little is forgotten.
extends: detection
train: {epochs: 1, learning_rate: 3e-4, weight_decay: 0}
# Under the full augmentation a patient's subtle seizure cannot be learnt, and the scores of background EEG rise
# instead.
augment: {channels: [10, 18], amplitude: 0.2, filters: 0.1, mix: 0.2, artefacts: 0.1, rhythms: 0.05}
