extends: study
transform: {name: stft}
