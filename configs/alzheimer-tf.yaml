# Method E with its 18 time-frequency features.
extends: alzheimer
features:
  decomposition: sst
  options: {taper: gaussian}
  measures: [flux, flatness, concentration, image_renyi, image_entropy, mean, deviation, skewness, kurtosis,
             variation, mean_absolute_deviation, band_energies]
