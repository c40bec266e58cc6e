"""Exporting a model, and running it. Only `exporting` imports torch."""
