# Method A as published (Karabiber Cura 2021). It keeps the published test sample: every seizure second, and
# per patient 600 s taken 1 to 2 h before an onset. That needs the full CHB-MIT corpus, and a GPU.
data: {exclude: [chb24]}
signal:
  channels: [FP1-F7, F7-T7, T7-P7, FP1-F3, T7-FT9, FP2-F8, F8-T8, T8-P8, FP2-F4, FT10-T8]
windows: {length_s: 1, score_tail: false}
task: {before_onset_s: [3600, 7200], sample_s: {background: 600}}
transform: {name: sst, taper: hamming, n_freqs: 128, n_frames: 128}
image: {pooling: per_channel}
train: {epochs: 50, batch_size: 64, learning_rate: 1e-3, schedule: constant, balance: none}
decision: {threshold: 0.5, calibrate: false}
