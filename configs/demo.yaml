# The detection recipe on a small budget, for `ictal demo`.
extends: detection
split: {folds: 3, validation: 0.2, refit: false}
train: {epochs: 3, steps_per_epoch: 50}
