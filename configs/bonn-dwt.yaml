# Method K on Bonn: set E against the other four, from whole clips. One band: --features.components d2
signal: {sfreq: 173.61, channels: any}
windows: {length_s: 23.59, score_tail: false}
task: {name: label, classes: {other: [Z, O, N, F], seizure: [S]}}
split: {name: recordings, folds: 10, validation: 0}
features:
  decomposition: dwt
  options: {wavelet: db10, depth: 5}
  measures: [mean, variance, rms, mean_absolute_deviation, skewness, kurtosis, approximate_entropy, lyapunov]
  classifier: svm_rbf
