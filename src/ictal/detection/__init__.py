"""From windows, through any model, to scores, events and alarms."""
