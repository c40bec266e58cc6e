"""Decompositions and measures, for scikit-learn classifiers."""
