# Method J: Haralick texture of all channels and their bands drawn as one image.
signal: {notch: [60], bandpass: [null, 42]}
windows: {length_s: 1.25, step_s: 0.9375, score_tail: false}
split: {name: quarter, refit: auto}
features:
  decomposition: texture
  measures: [haralick]
  eliminate_to: 40
  classifier: svm_linear
