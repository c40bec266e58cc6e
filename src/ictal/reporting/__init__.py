"""HTML pages and their figures, drawn from a run folder alone."""
