"""Figures of the EEG itself: the spectra of each hemisphere, the images that a network sees, and a scalp map."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.lib.stride_tricks import sliding_window_view

from ictal.data.info import Span
from ictal.data.montage import ELECTRODE_POSITIONS, channel_groups
from ictal.inference.attribution import Explanation
from ictal.reporting.figures.plot import GREY, ORANGE, new_axes, new_figure, shortened
from ictal.reporting.figures.traces import in_rows

_LOWEST_HZ, _HIGHEST_HZ = 1.0, 30.0
_TAPER_S = 2.0
_IMAGE_STYLE: Any = {"origin": "lower", "aspect": "auto", "cmap": "magma"}


def _power(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the power `[..., frames, freqs]` of `[..., samples]`.

    The power is multiplied by the frequency, so that the delta band does not drown the others.
    """
    n_fft = round(_TAPER_S * sfreq)
    freqs = np.fft.rfftfreq(n_fft, 1 / sfreq)
    in_band = (freqs >= _LOWEST_HZ) & (freqs <= _HIGHEST_HZ)

    length = max(1, min(eeg.shape[-1], n_fft))
    hop = max(1, length // 2)
    frames = sliding_window_view(eeg, length, axis=-1)[..., ::hop, :]
    taper = np.hanning(length + 2)[1:-1].astype(np.float32)
    centred = frames - frames.mean(axis=-1, keepdims=True)
    spectra = np.fft.rfft(centred * taper, n_fft)[..., in_band]
    power = np.nan_to_num(spectra.real**2 + spectra.imag**2) * (2 / taper.sum()) ** 2
    return power * freqs[in_band]


def hemisphere_spectra(windows: np.ndarray, names: Sequence[str], sfreq: float) -> dict[str, np.ndarray]:
    """Return each hemisphere's power `[windows, freqs]`, from `windows` of `[windows, channels, samples]`.

    Flat channels are left out, and the power is NaN where all are flat. Without names of sides, "all" is one group.
    """
    power = _power(windows, sfreq).mean(axis=2)
    sides = {side: picks for kind, side, picks in channel_groups(names) if kind == "hemisphere"}
    means = {}
    for side, picks in (sides or {"all": list(range(len(names)))}).items():
        count = (power[:, picks] > 0).sum(axis=1)
        means[side] = np.where(count > 0, power[:, picks].sum(axis=1) / count.clip(min=1), np.nan)
    return means


def colour_limits(decibels: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return one colour scale of at least 20 dB for several spectrograms, so that the hemispheres can be compared."""
    known = np.concatenate([[], *(image[np.isfinite(image)] for image in decibels)])
    low, high = np.percentile(known, [5, 99.9]) if len(known) else (0, 1)
    return low, max(high, low + 20)


def _draw_traces(axes: Axes, eeg: np.ndarray, names: Sequence[str], span: Span) -> None:
    """Draw microvolts `[channels, samples]` one under the other, negative up."""
    swings, spacing = in_rows(eeg)
    rows = np.arange(len(eeg))
    axes.plot(np.linspace(*span, eeg.shape[1]), -swings.T - rows, color="#222", linewidth=0.45)
    axes.set_yticks(-rows, names)
    axes.set_ylim(-len(eeg), 1)
    axes.set_title(f"{spacing:g} µV between traces, negative up", loc="right", y=1, pad=3)


def _draw_image(axes: Axes, image: np.ndarray, freqs: Any, length_s: float, start_s: float = 0, **limits: Any) -> None:
    """Draw one window's `[freqs, frames]`, whose rows need not be evenly spaced in frequency."""
    left_s = start_s - length_s / image.shape[1] / 2  # the first frame is centred on the window's first sample
    axes.imshow(image, extent=(left_s, left_s + length_s, 0, len(image)), **_IMAGE_STYLE, **limits)
    axes.set_xlim(start_s, start_s + length_s)
    rows = np.linspace(0, len(image) - 1, 4).astype(int)
    axes.set_yticks(rows + 0.5, [f"{freqs[row]:.0f}" for row in rows])


def window_and_images(
    eeg: np.ndarray,
    names: Sequence[str],
    span: Span,
    columns: Mapping[str, np.ndarray],
    plane_names: Sequence[str],
    plane_freqs: np.ndarray,
    title: str,
) -> Figure:
    """Plot a window's microvolts `[channels, samples]` beside `columns` of images `[planes, freqs, frames]`.

    A plane has one colour scale in all columns. A plane of a single value, such as a flag, is only named.
    """
    planes = np.stack(list(columns.values()), axis=1)
    varies = np.ptp(planes, axis=(1, 2, 3)) > 0
    n_rows = max(1, int(varies.sum()))
    length_s = span[1] - span[0]
    figure = new_figure(6 + 3 * len(columns), max(3.5, 1.6 * n_rows, 0.25 * len(names)))
    figure.suptitle(title)
    grid = figure.add_gridspec(n_rows, 1 + len(columns), width_ratios=[2, *[1] * len(columns)])
    traces = figure.add_subplot(grid[:, 0], xlim=span, xlabel="time (s)")
    _draw_traces(traces, eeg, names, span)
    for row, plane in enumerate(np.flatnonzero(varies).tolist()):
        low, high = np.percentile(planes[plane], [1, 99.9])
        for column, heading in enumerate(columns):
            axes = figure.add_subplot(grid[row, column + 1], title=f"{plane_names[plane]}: {heading}", ylabel="Hz")
            _draw_image(axes, planes[plane, column], plane_freqs[plane], length_s, span[0], vmin=low, vmax=high)
            axes.set_xlabel("time (s)" if row == n_rows - 1 else "")
        figure.colorbar(axes.images[0], ax=axes)
    if constant := [f"{plane_names[plane]} = {planes[plane].flat[0]:g}" for plane in np.flatnonzero(~varies).tolist()]:
        figure.supxlabel(f"The same everywhere: {', '.join(constant)}", fontsize="small")
    return figure


def examples(windows: Sequence[Mapping[str, Any]], length_s: float, with_saliency: bool) -> Figure:
    """Plot the network's input images, three to a row.

    Each window has an `image` and a `saliency` of `[freqs, frames]`, its `freqs`, `title`, `recording` and `start_s`.
    The saliency is drawn as a line around the tenth of the image that moves the output most.
    """
    from scipy.ndimage import gaussian_filter

    n_rows = math.ceil(len(windows) / 3)
    figure = new_figure(9, 2.5 * n_rows)
    low, high = np.percentile([window["image"].astype(float) for window in windows], [1, 99.8])
    for number, window in enumerate(windows, 1):
        title = f"{window['title']}\n{shortened(window['recording'], 30)}, {window['start_s']:g} s"
        axes = figure.add_subplot(n_rows, 3, number, title=title, xlabel="s", ylabel="Hz")
        _draw_image(axes, window["image"].astype(float), window["freqs"], length_s, vmin=low, vmax=high)
        heat = gaussian_filter(window["saliency"], np.array(window["saliency"].shape) / 30)
        if with_saliency and heat.min() < np.percentile(heat, 90) < heat.max():
            extent = (0, length_s, 0, len(heat))
            axes.contour(heat, [np.percentile(heat, 90)], colors="cyan", linewidths=1.2, extent=extent, origin="lower")
    return figure


def explanation(why: Explanation, plane_names: Sequence[str], length_s: float, title: str) -> Figure:
    """Plot the strongest channel's images, with each band's effect on the logit beside them and each second's below."""
    planes = {name: plane for name, plane in zip(plane_names, why.planes, strict=False) if plane.min() < plane.max()}
    n_rows = max(1, len(planes))
    figure = new_figure(4.2, 1.5 + 1.05 * n_rows)
    grid = figure.add_gridspec(n_rows + 1, 2, width_ratios=(4, 1), height_ratios=[*[1] * n_rows, 0.6])
    for row, (name, plane) in enumerate(planes.items()):
        axes = figure.add_subplot(grid[row, 0], ylabel=f"{name}\nHz", xticklabels=[])
        _draw_image(axes, plane, why.freqs, length_s, vmin=np.percentile(plane, 10))

    times = figure.add_subplot(grid[-1, 0], xlim=(0, length_s), xlabel="time (s)")
    if why.bands:
        bands = figure.add_subplot(grid[:-1, 1], xlabel="logit", title="band (Hz)")
        band_names = [f"{band.start:g}-{band.end:g}" for band in why.bands]
        bands.barh(band_names, [band.effect for band in why.bands], color=ORANGE)
        starts, ends, effects = np.transpose(why.times)
        times.bar(starts, effects, 0.9 * (ends - starts), align="edge", color=ORANGE)
        times.set_ylabel("logit")
    else:
        times.set_yticks([])
        times.text(length_s / 2, 0.5, "no background EEG to compare with", ha="center", va="center", color=GREY)
    figure.suptitle(f"{title}, in {why.channel}", fontsize="medium")
    return figure


def is_on_scalp_map(channel: str) -> bool:
    """Return whether the position of the channel's electrode, or of both electrodes of a pair, is known."""
    return set(channel.split("-")) <= set(ELECTRODE_POSITIONS)


def scalp_map(values: Mapping[str, float], label: str) -> Figure:
    """Plot a coloured dot for each channel's value, on a head seen from above. A pair lies between its electrodes."""
    figure, axes = new_axes(5, 4.2)
    places = np.array([np.mean([ELECTRODE_POSITIONS[end] for end in name.split("-")], axis=0) for name in values])
    axes.add_patch(Circle((0, 0), 1.05, fill=False, color=GREY))
    axes.plot([-0.1, 0, 0.1], [1.045, 1.17, 1.045], color=GREY)
    dots = axes.scatter(places[:, 0], places[:, 1], 330, list(values.values()), cmap="viridis")
    for name, (x, y) in zip(values, places, strict=True):
        axes.text(x, y - 0.16, name, ha="center", fontsize=6)
    figure.colorbar(dots, ax=axes, label=label, shrink=0.8)
    axes.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.2))
    axes.axis("off")
    return figure
