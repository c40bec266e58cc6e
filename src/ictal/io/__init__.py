"""Readers of EEG file formats and of tables. Each format gives a `Source` of signals and raw annotations."""
