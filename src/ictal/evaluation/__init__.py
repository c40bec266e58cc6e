"""From scores to decisions, and from decisions to figures. Nothing here imports torch."""
