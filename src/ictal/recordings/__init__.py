"""EEG files and corpora as `Recording` objects."""
