# Sleep stages from SST images.
extends: detection
signal: {sfreq: 100, channels: any}
task: {name: sleep}
transform: {fmax: 25}
image: {scaling: absolute}
split: {validation: 0.2}
train: {balance: none}
model: {coupling_head: 0}
