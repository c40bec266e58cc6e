"""A `Recording` and what is known about it: its channels, units, patient, place in time and labels."""
