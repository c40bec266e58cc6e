# Method G: HVD features, a small 1-D CNN, and an alarm when 27 of a block of 30 windows are pre-ictal.
signal: {notch: [60, 120], notch_width: 6}
windows: {length_s: 16, step_s: 8, score_tail: false}
task: {name: prediction, preictal_s: 1800, horizon_s: 0, interictal_gap_s: 7200}
features:
  decomposition: hvd
  measures: [variance, skewness, kurtosis, sample_entropy, log_power, "higuchi:8"]
  classifier: null
model: {name: cnn1d}
train: {epochs: 50, batch_size: 20, schedule: constant}
alarms: {rule: block, windows: 30, share: 0.9, silence_s: 1200, occurrence_s: 7200}
