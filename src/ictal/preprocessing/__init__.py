"""From recordings to a table of labelled windows: resampling, signal quality, baseline spectra and the cache."""
