extends: study
transform: {name: cwt}
augment: {gain: 0, tilt: 0}  # they act on images only
