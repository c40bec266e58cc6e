# Method I for seizures: the LGBP width of eight sparse rational components. It uses later samples, so it cannot run
# live.
windows: {length_s: 1, score_tail: false}
split: {name: quarter, refit: auto}
features:
  decomposition: sparse_rational
  measures: [lgbp_width]
  classifier: logistic
