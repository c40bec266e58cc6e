# Method K on CHB-MIT: Daubechies sub-bands of the mean of four channels.
windows: {score_tail: false}
signal: {channels: [F3-C3, C3-P3, FP2-F4, C4-P4], min_channels: 2, bandpass: [0.3, 60]}
features:
  decomposition: dwt
  options: {wavelet: db10, depth: 5}
  mean_channel: true
  measures: [mean, variance, rms, mean_absolute_deviation, skewness, kurtosis, hjorth]
  classifier: svm_rbf
split: {refit: auto}
decision: {smoother: centred, smoothing: [1, 3, 5, 7]}
