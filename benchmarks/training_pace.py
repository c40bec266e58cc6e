"""Windows a second of `ictal.train`, and the share of that time in which the GPU computes. It prints JSON.

python benchmarks/training_pace.py DATA BATCH STEPS

It uses public names alone, so it runs with any release.
"""

import json
import sys
import tempfile
import time

import lightning
import torch

import ictal

measured = {}


class Clock(lightning.Callback):
    """The first epoch warms up, the second is timed, and the third is profiled, which slows it."""

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.profile = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA])
        if trainer.current_epoch == 2:
            self.profile.start()
        self.started = time.perf_counter()

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if module.device.type == "cuda":
            torch.cuda.synchronize()
        if trainer.current_epoch == 1:
            self.seconds = time.perf_counter() - self.started
            measured["windows"] = int(batch_size) * int(n_steps) / self.seconds
        if trainer.current_epoch == 2:
            self.profile.stop()
            measured["busy"] = (
                sum(own.self_device_time_total for own in self.profile.key_averages()) / 1e6 / self.seconds
            )


if __name__ == "__main__":
    folder, batch_size, n_steps = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"train.batch_size": batch_size, "train.steps_per_epoch": int(n_steps), "train.callbacks": [Clock]}
        settings |= {"train.epochs": 3 if torch.cuda.is_available() else 2, "split.validation": 0}
        ictal.train("detection", folder, f"{scratch}/run", overrides=settings | {"cache.dir": f"{scratch}/cache"})
    print(json.dumps(measured))
