# The detection recipe on a small budget, for `ictal demo`. Its full augmentation takes more steps than these to learn from.
extends: detection
augment: {channels: [10, 14], amplitude: 0.2, filters: 0, mix: 0, artefacts: 0, rhythms: 0}
model: {repeats: [1, 1, 1, 1]}
split: {folds: 3, validation: 0.2, refit: false}
train: {epochs: 3, steps_per_epoch: 90, batch_size: 16}
