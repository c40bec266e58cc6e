# Method B: three IMFs chosen by hybrid selection. For EEMD: --features.decomposition eemd
windows: {score_tail: false}
features:
  decomposition: emd
  options: {n_imfs: 5}
  select_imfs: 3
  measures: [energy, mean, skewness, kurtosis, total_power, spectral_entropy, spectral_moments, hurst, higuchi]
  classifier: logistic
split: {refit: auto}
decision: {smoother: centred, smoothing: [1, 3, 5, 7]}
