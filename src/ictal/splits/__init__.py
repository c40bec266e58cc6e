"""Which windows train, validate and test each fold, and how much each training window counts."""
