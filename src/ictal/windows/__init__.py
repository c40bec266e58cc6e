"""Recordings as labelled windows, their splits, and the cache of what is computed from them."""
