# Method C: band powers and moments of the multi-channel DMD spectrum of 10 x 308 samples.
# Per channel: --features.decomposition dmd. The baseline model: --features.decomposition welch
signal:
  channels: [FP1-F7, F7-T7, T7-P7, FP1-F3, P7-O1, FP2-F8, F8-T8, T8-P8, FP2-F4, P8-O2]
windows: {length_s: 1.203125, step_s: 5, score_tail: false}
features:
  decomposition: multi_dmd
  measures: [band_powers, total_power, spectral_moments]
  classifier: svm_rbf
split: {refit: auto}
decision: {smoother: centred, smoothing: [1, 3, 5, 7]}
