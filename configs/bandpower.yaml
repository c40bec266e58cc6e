# The baseline model: band powers and line length, pooled over channels, with boosted trees.
features:
  measures: [band_powers, band_shares, line_length]
  pool: stats
  classifier: boosted_trees
split: {refit: auto}
decision: {smoother: centred, smoothing: [1, 3, 5, 7]}
