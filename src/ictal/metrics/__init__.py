"""Metrics of windows, events and alarms, and the registry that says how each is shown."""
