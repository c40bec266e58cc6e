"""`ictal train`: the path of `evaluate`, with one fold that has everybody and no test set."""

from pathlib import Path
from typing import Any

from ictal.config.loading import ConfigLike, Overrides
from ictal.datasets.loading import DataInput
from ictal.runs.repeating import compare_with_original, overrides_to_repeat
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike
from ictal.utils.invocation import records_call
from ictal.workflows.evaluate import estimator_for, finish_run, plan_only, recipe_for, run_folds
from ictal.workflows.folds import open_run


@records_call
def train(
    config: ConfigLike,
    data: DataInput,
    out: PathLike | None = None,
    *,
    init: PathLike | None = None,
    network: Any = None,
    dry_run: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Any:
    """Train one model on all patients, to be exported.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        init: A model to fine-tune: `"starter"`, a run, a checkpoint or an ONNX file. The config `"detection"` then
            stands for `"fine-tuning"`.
        network: A custom torch module that takes the image planes or the waveform, or a class or function that makes
            one.
        dry_run: Return the plan and its estimated cost without running it.
        overrides: Config values by dotted key.
        overwrite: Replace another run in `out`.

    Returns:
        The `Run`; with `dry_run`, the plan's lines by topic.

    Example:
        >>> ictal.train("detection", "my-eeg", dry_run=True)["folds"]
        '1, 2 trainings each; no test'
    """
    if out is None and not dry_run:
        raise IctalError("train needs out. Pass a folder for the run.")
    overrides = overrides_to_repeat(config, data, overrides)
    estimator = estimator_for(recipe_for(config, init, overrides), data, None, network, split_name="all")
    compare_with_original(config, estimator.windows, estimator.split)
    if dry_run or out is None:
        return plan_only(estimator, out, None)
    with open_run(estimator, Path(out), None, overwrite) as run:
        run_folds(run, estimator, None)
        return finish_run(run, {})
