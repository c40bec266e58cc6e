"""Feature methods: hand-made features of each window, classified by scikit-learn.

A window is split into `components` by one of the `decompositions`, and each component is reduced to numbers by the
`measures`. `extraction` runs both steps and caches the result, `table` pools it over channels into a matrix, and one of
the `classifiers` is fitted to that matrix.
"""
