"""Figures from decisions."""
