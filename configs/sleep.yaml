# Method I for sleep: the energies of eight sparse rational components. For Sleep-EDF, as published:
# --signal.channels Fpz-Cz
signal: {sfreq: 100, channels: any}
windows: {length_s: 5, score_tail: false}
task:
  name: sleep
  classes: {wake: [W], s1_rem: [S1, R], s2: [S2], deep: [S3, S4]}
split: {name: pid, validation: 0}
train: {balance: none}
features:
  decomposition: sparse_rational
  options: {n_terms: 64}
  measures: [energy]
  classifier: forest
