"""Rendering of results for the terminal, for HTML pages and for a paper."""
