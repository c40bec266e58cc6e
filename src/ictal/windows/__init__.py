"""Cutting recordings into windows, labelling them, and splitting them into folds."""
