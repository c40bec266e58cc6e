"""Run folders: what `evaluate`, `train` and `compare` store, and how it is resumed, read and upgraded."""
