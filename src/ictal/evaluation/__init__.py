"""From events to metrics, and the run folders that keep them."""
