extends: study
transform: {name: cwt}
