# Method F: Bonn sets Z, F and S from seven HVD components. Against EMD: --features.decomposition emd
signal: {sfreq: 173.61, channels: any}
windows: {length_s: 23.59, score_tail: false}
task: {name: label, classes: {Z: [Z], F: [F], S: [S]}}
split: {name: recordings, folds: 10, validation: 0}
features:
  decomposition: hvd
  scale: unit_range
  measures: [mean_frequency, peak_frequency, skewness, kurtosis, variance, spectral_entropy, spectral_renyi]
  classifier: mlp
