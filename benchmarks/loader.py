"""How many training windows the DataModule gives for a second of processor time. It prints JSON.

python benchmarks/loader.py DATA CACHE BATCH PATIENT...

It uses public names alone, so it runs with any release.
"""

import json
import sys
import time

import ictal

_WINDOWS = 25_600

if __name__ == "__main__":
    folder, cache, batch_size, *patients = sys.argv[1:]
    settings = {"cache.dir": cache, "data.patients": patients, "train.batch_size": int(batch_size)}
    settings["train.steps_per_epoch"] = _WINDOWS // int(batch_size)
    loader = ictal.DataModule("detection", folder, folds=2, overrides=settings).train_dataloader()
    started = time.process_time()
    n_windows = sum(len(labels) for _, labels in loader)
    print(json.dumps({"windows": n_windows / (time.process_time() - started)}))
