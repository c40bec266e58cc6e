# Method H: Bonn set E against the other four, from 32 rational coefficients of 256-sample windows.
# The plain DFT at the same size: --features.options.pole 0
signal: {sfreq: 173.61, channels: any}
windows: {length_s: 1.4746, score_tail: false}
task: {name: label, classes: {other: [Z, O, N, F], seizure: [S]}}
split: {name: recordings, folds: 2, validation: 0}
train: {balance: none}
features:
  decomposition: rstft
  options: {system: mt, n_terms: 32, pole: search}
  measures: [values, mean, median, deviation, maximum, minimum]
  classifier: mlp
