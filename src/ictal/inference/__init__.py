"""A recording or a stream through a stored model, to scores, events and unscored time. It needs no torch."""
