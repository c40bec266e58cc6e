# What `ictal train --init` uses unless it is given another config: few and small steps, so that little is forgotten.
extends: detection
train: {epochs: 1, learning_rate: 1e-4, weight_decay: 0}
