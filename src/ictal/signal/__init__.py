"""From recordings to usable, labelled windows, their splits and their cache."""
