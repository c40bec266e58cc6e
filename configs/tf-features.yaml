# Method D: joint moments and texture of each channel's SST. For the STFT: --features.decomposition stft
windows: {score_tail: false}
features:
  decomposition: sst
  measures: [joint_moments, glcm]
  classifier: knn
  breakdown: true
split: {refit: auto}
decision: {smoother: centred, smoothing: [1, 3, 5, 7]}
