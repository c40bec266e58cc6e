# The detection recipe with the modified ResNet-50 alone: images decide, and the coupling between channels has no vote.
extends: detection
model: {coupling_head: 0}
