# Method E: Alzheimer's dementia against controls, from the `group` column of participants.tsv.
windows: {score_tail: false}
signal: {sfreq: 128, channels: referential, bandpass: [0.5, 40]}
task:
  name: label
  column: group
  classes: {control: [control, healthy], alzheimer: [alzheimer]}
split: {name: pid, folds: 10, refit: auto}
features:
  decomposition: emd
  options: {n_imfs: 7}
  measures: [energy, mean, skewness, kurtosis, total_power, spectral_entropy, spectral_moments, hjorth]
  classifier: forest
  breakdown: true
