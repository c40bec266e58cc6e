extends: study
transform: {name: stft}
augment: {gain: 0, tilt: 0}  # they act on images only
