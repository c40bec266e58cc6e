"""From scores to events: calibration, smoothing, thresholds, alarms, and the model card."""
