# The baseline to beat: band powers and line length, pooled over channels, with boosted trees.
features:
  measures: [band_powers, band_shares, line_length]
  pool: stats
  classifier: boosted_trees
  breakdown: true
split: {refit: true}
decision: {smoothing: [3, 5, 1]}
