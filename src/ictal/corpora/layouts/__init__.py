"""The ways in which corpora lay out their files. Each module has one `Layout`."""
