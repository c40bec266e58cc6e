"""`ictal show`: one window of a recording, as traces beside the images that a config makes of it."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import Config, SplitConfig, TaskConfig
from ictal.data.montage import canonical_channel_name
from ictal.data.problems import log_new_problems
from ictal.data.recording import Recording
from ictal.inference.attribution import WindowInput
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import Timeline, usable_channels
from ictal.preprocessing.windows import load_windows
from ictal.reporting.figures import eeg
from ictal.reporting.figures.plot import PICTURE_FORMATS, draw_picture, shortened
from ictal.utils.errors import IctalError, join_some, require_torch
from ictal.utils.files import PathLike, refuse_existing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _window_at(timeline: Timeline, at_s: float) -> tuple[WindowInput, eeg.Span]:
    """Return the last scored window that starts by second `at_s`, as a model is given it, and its start and end."""
    (cutter,) = timeline.cutters
    name = cutter.recording.name
    grid = cutter.grid()
    holds_it = (grid.starts <= at_s + GAP_TOLERANCE_S) & (at_s <= grid.ends)
    if not holds_it.any():
        duration_s = cutter.recording.duration_s
        raise IctalError(
            f"{name}: has no window at {at_s:g} s. It lasts {duration_s:g} s; give --at a second with EEG."
        )
    (batch,) = timeline.screened(grid.starts[holds_it][-1:], size=1)
    if batch.statuses[0] != WindowStatus.USABLE:
        cause = WindowStatus(batch.statuses[0]).cause
        raise IctalError(f"{name}: the window at {at_s:g} s is not scored ({cause}). Give --at another second.")
    start_s = float(batch.starts[0])
    return WindowInput.of(batch, 0), (start_s, start_s + cutter.windows.length_s)


def _pick_channel(window: WindowInput, channel: str | None) -> int:
    """Return the index of the channel with this name, or by default of the one with the highest amplitude."""
    if channel is None:
        return int(window.eeg.std(axis=1).argmax())
    usable = {canonical_channel_name(window.names[at]): int(at) for at in np.flatnonzero(usable_channels(window.eeg))}
    if canonical_channel_name(channel) not in usable:
        choices = join_some((window.names[at] for at in usable.values()), 30)
        raise IctalError(f"--channel {channel}: this window has no such usable channel. Choose from {choices}.")
    return usable[canonical_channel_name(channel)]


def _images(window: WindowInput, config: Config, channel: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the `[planes, freqs, frames]` of one channel and of the mean over channels, by title; and the rows' Hz."""
    require_torch("Drawing a window's images")
    import torch

    from ictal.transforms.planes import Planes

    planes = Planes(config)
    with torch.no_grad():
        images = planes(*(torch.tensor(values[None], dtype=torch.float32) for values in (window.eeg, window.baseline)))
    columns = {window.names[channel]: images[0, channel].numpy()}
    usable = images[0, planes.usable(images)[0] > 0]
    if len(usable) > 1:
        columns[f"mean of {len(usable)} channels"] = usable.mean(dim=0).numpy()
    return columns, planes.plane_freqs


def show(
    recording: PathLike | Recording,
    at: float = 0,
    to: PathLike | None = None,
    *,
    config: ConfigLike = "detection",
    channel: str | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> "Figure":
    """Draw one window's traces beside the time-frequency images that a config makes of it.

    The window is screened, and compared with the EEG before it, exactly as in a test.

    Args:
        recording: An EEG file, or a `Recording`. It needs no labels.
        at: A second of the recording. The last window that starts by then is drawn.
        to: A PNG, PDF or SVG file to write.
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned. If its model is given
            features
            or the waveform, the picture says so, and shows the images of the config's `transform` section.
        channel: The channel whose images stand beside the mean over channels; by default, the one with the highest
            amplitude.
        overrides: Config values by dotted key.
        overwrite: Replace the file `to`.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = ictal.show("recording.edf", at=60, to="picture.png")
    """
    path = None if to is None else Path(to)
    if path:
        if path.suffix.lower() not in PICTURE_FORMATS:
            raise IctalError(f"{path}: is not named as a picture. End it in one of {', '.join(PICTURE_FORMATS)}.")
        refuse_existing(path, overwrite)
    settings = load_config(config, overrides)
    windows = load_windows(_for_any_recording(settings), recording, to_train=False, unlabelled=True)
    if len(windows.cutters) > 1:
        raise IctalError(f"{recording}: holds {len(windows.cutters)} recordings. Give the file of one.")
    window, span = _window_at(windows.timelines[0], at)
    log_new_problems(windows.recordings)

    title = f"{shortened(windows.recordings[0].name, 70)}, {span[0]:g} to {span[1]:g} s"
    if not settings.uses_images:
        title += f". This config's model is given {'features' if settings.features else 'the waveform'}, not images"
        settings = _with_drawable_transform(settings)
    columns, plane_freqs = _images(window, settings, _pick_channel(window, channel))
    about = window.eeg, window.names, span, columns, settings.transform.planes, plane_freqs, title
    return draw_picture(lambda: eeg.window_and_images(*about), path)


def _for_any_recording(config: Config) -> Config:
    """Leave out the config's classes, tables and patients, which are those of another data set."""
    data = config.data.model_copy(update={"table": None, "patients": [], "exclude": []})
    return config.model_copy(update={"data": data, "task": TaskConfig(), "split": SplitConfig()})


def _with_drawable_transform(config: Config) -> Config:
    """Fit a transform that the config's model does not use, and that nothing has checked, to the config's rate."""
    highest_hz = min(config.transform.fmax, config.signal.sfreq / 2)
    transform = config.transform.model_copy(update={"fmax": highest_hz, "with_baseline": False})
    return config.model_copy(update={"transform": transform})
