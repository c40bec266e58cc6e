"""How many training windows the DataModule gives for a second of processor time. It prints JSON.

python benchmarks/loader.py DATA CACHE PATIENT...

It uses public names alone, so it runs with any release.
"""

import json
import sys
import time
from itertools import islice

import ictal

_BATCHES = 400

if __name__ == "__main__":
    folder, cache, *patients = sys.argv[1:]
    settings = {"cache.dir": cache, "data.patients": patients, "train.batch_size": 32}
    loader = ictal.DataModule("detection", folder, folds=2, overrides=settings).train_dataloader()
    started = time.process_time()
    n_windows = sum(len(labels) for _, labels in islice(loader, _BATCHES))
    print(json.dumps({"windows": n_windows / (time.process_time() - started)}))
