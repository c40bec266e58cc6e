"""Fitting a model to a fold: networks with Lightning, and scikit-learn classifiers."""
