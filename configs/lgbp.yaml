# Method I for seizures: the LGBP width of eight sparse rational components. It looks ahead: offline only.
windows: {length_s: 1, score_tail: false}
split: {name: quarter, refit: auto}
features:
  decomposition: sparse_rational
  measures: [lgbp_width]
  classifier: logistic
