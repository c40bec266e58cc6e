"""Data augmentation: synthetic artefacts, sleep and seizures that are added to training batches on their device."""
