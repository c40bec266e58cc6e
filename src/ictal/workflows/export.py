"""`ictal export`: a model as one ONNX file, for single windows or as the whole detector."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import onnx

from ictal.deployment.detector import Detector
from ictal.deployment.onnx_file import OnnxBundle, refuse_clashes
from ictal.deployment.runtime import OnnxModel, is_onnx_file
from ictal.deployment.stream.export import describe_device, stream_bundle
from ictal.deployment.szcore_entry import refuse_used_folder, write_entry
from ictal.inference.decision import BY_EXPORT
from ictal.utils.errors import IctalError, require_torch
from ictal.utils.files import PathLike


def _window_model(run: Any, images: bool, **options: Any) -> onnx.ModelProto:
    """Return the graph that scores single windows, for any task. A run or a checkpoint is converted first."""
    if not is_onnx_file(run):
        require_torch("Exporting a run or a checkpoint")
        from ictal.deployment.conversion import to_onnx

        return onnx.load_from_string(to_onnx(run, images, **options))
    if images:
        raise IctalError(f"{run}: is already an ONNX file, so --images cannot take it apart. Give its run.")
    return onnx.load_from_string(OnnxModel(run).content)


def export(
    run: Any,
    to: PathLike,
    *,
    images: bool = False,
    fold: int | None = None,
    network: Any = None,
    trust_code: bool = False,
    szcore: bool = False,
    stream: bool = False,
    sfreq: float | None = None,
    channels: Sequence[str] | str | None = None,
    like: PathLike | None = None,
    threshold: float | None = None,
    false_alarms: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a model as one ONNX file, with its card as JSON beside it. The file is checked before it is written.

    Args:
        run: `"starter"`, a `Run` or its folder, a checkpoint, a `Classifier` or an ONNX file.
        to: The file to write.
        images: Export only the network, with time-frequency images as its input.
        fold: Which of a run's models; by default the first.
        network: The custom network, if the run or checkpoint was trained with one.
        trust_code: Import the custom components that `run` names, in place of `network`. The ONNX file needs neither.
        szcore: Write a whole entry for SzCORE's benchmark into the folder `to`.
        stream: Export the whole detector, from a device's raw samples to its alarms.
        sfreq: With `stream`: the device's sampling rate in Hz.
        channels: With `stream`: the device's electrodes or pairs, in the order that it sends them.
        like: With `stream`: a recording from which to take `sfreq` and `channels`.
        threshold: The score from 0 to 1 that raises an alarm; by default the model's threshold.
        false_alarms: In place of `threshold`: a target of false alarms per 24 h, for which the threshold is taken from
            the model's validation or tuning.
        overwrite: Replace `to`.

    Returns:
        The file, or the entry's folder.

    Example:
        >>> ictal.export("runs/all", "detector.onnx").name
        'detector.onnx'
    """
    if not stream and (sfreq, channels, like) != (None, None, None):
        raise IctalError("--sfreq, --channels and --like describe the device of a stream. Add --stream.")
    if stream + images + szcore > 1:
        raise IctalError("--stream, --images and --szcore each write a different kind of file. Give one of them.")
    target = Path(to)
    if isinstance(run, str | os.PathLike) and Path(run).resolve() == target.resolve():
        raise IctalError(f"{target}: is the model that is being exported. Choose another --to.")
    if szcore:
        refuse_used_folder(target, overwrite)
    else:
        refuse_clashes(target, stream, overwrite)
    device = describe_device(sfreq, channels, like) if stream else None

    options = {"fold": fold, "network": network, "trust_code": trust_code}
    if device is None and threshold is None and false_alarms is None:
        bundle = OnnxBundle.of(_window_model(run, images, **options), run)
    else:
        model = OnnxModel(run, images=images, **options)
        detector = Detector(model, threshold=threshold, false_alarms=false_alarms)
        bundle = OnnxBundle.of(onnx.load_from_string(model.content), model.name)
        if detector.decision != model.card.decision:
            chosen = {"chosen_by": BY_EXPORT, "false_alarms_per_day": false_alarms, "time_in_warning": None}
            bundle.card.decision = detector.decision.changed(**chosen)
        if device is not None:
            bundle = stream_bundle(bundle, detector, device)
    if szcore:
        write_entry(bundle, target)
    else:
        bundle.write(target)
    return target
