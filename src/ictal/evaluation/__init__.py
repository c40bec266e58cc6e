"""Metrics from decisions."""
