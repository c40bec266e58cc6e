extends: study
transform: {name: sst}
augment: {gain: 0, tilt: 0}  # they act on images only
