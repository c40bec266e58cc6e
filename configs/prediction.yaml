# Pre-ictal against inter-ictal, scored as alarms: a 5 min horizon, then 30 min in which the seizure is due.
# It has no baseline spectrum and no adaptive score offset, as both would follow a slow pre-ictal change and hide it.
# The target is 0.15 false alarms per hour, about as many as a monitored patient has seizures.
extends: detection
task: {name: prediction, preictal_s: 1800, horizon_s: 300, postictal_s: 1800, interictal_gap_s: 14400}
windows: {step_s: null, train_shifts: 1, score_tail: false}
transform: {with_stft: true, short_taper_s: 0.25, with_baseline: false, n_frames: 40}
augment: {channels: [4, 12], onsets: 0, textbook: 0, sleep: 0, past_gain: 0}
model: {encoder: [16, 32, 32]}
split: {validation: 0.2}
train: {balance: patients}
decision: {false_alarms_per_day: 3.6, recent_level: 0, smoothing: [1], prior_patients: 0}
alarms: {rule: firing_power, windows: 30, share: 0.7}
