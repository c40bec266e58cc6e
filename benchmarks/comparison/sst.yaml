extends: study
transform: {name: sst}
