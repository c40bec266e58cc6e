"""Running a model along a timeline: from windows to scores, events and alarms. Nothing here needs torch."""
