"""Reads EEG files and corpora into labelled recordings, with their channels, patients and start times."""
