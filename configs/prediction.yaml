# Pre-ictal against inter-ictal, scored as alarms: a 5 min horizon, then 30 min in which the seizure is due.
extends: detection
task: {name: prediction, preictal_s: 1800, horizon_s: 300, postictal_s: 1800, interictal_gap_s: 14400}
windows: {train_shifts: 1, score_tail: false}
split: {validation: 0.2}
train: {balance: patients, mining: 0}
decision: {false_alarms_per_day: null, smoothing: [1], prior_patients: 0}
alarms: {rule: firing_power, windows: 30, share: 0.7}
