"""From bytes to signals and raw annotations."""
