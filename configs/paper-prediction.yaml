# Method A's prediction as published: the 300 s just before an onset against 600 s taken 1 to 2 h before one.
# It keeps the published test sample, so it gives no alarms.
extends: paper-detection
task:
  name: prediction
  preictal_s: 300
  horizon_s: 0
  interictal_gap_s: 3600
  sample_s: {interictal: 600, preictal: 300}
