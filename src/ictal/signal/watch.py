"""What is wrong with a recording's signal, gathered as it passes."""

import numpy as np

from ictal.core.errors import some
from ictal.data.montage import Montage
from ictal.data.recording import Recording
from ictal.data.scale import ANY_EEG_UV, AmplitudeMeter, Range

# A channel's losses are worth a look from this share of the recording, within these bounds.
_LOST_SHARE = 0.01
_LOST_S = (0.5, 60.0)


class SignalWatch:
    """For one pass over a recording, whose conditioned signal has the rate `sfreq`."""

    def __init__(self, recording: Recording, montage: Montage, sfreq: float, expected_uv: Range = ANY_EEG_UV) -> None:
        self.recording = recording
        self.montage = montage
        self.sfreq = sfreq
        self.expected_uv = expected_uv
        self.meter = AmplitudeMeter(montage)
        self.was_noise = np.zeros(len(montage.names), bool)  # in any window that was scored
        self._n_lost = np.zeros(len(montage.names))
        self._n_silent: int | None = None  # since the last sample at which any channel had signal

    def count_losses(self, block: np.ndarray) -> None:
        """Of conditioned `[channels, n]`. Silence before the first signal and after the last is an export's padding."""
        is_lost = np.isnan(block)
        with_signal = np.flatnonzero(~is_lost.all(axis=0))
        if self._n_silent is None:  # the first sample of a constant is not known to be lost
            with_signal = with_signal[with_signal > 0]
        if not len(with_signal):
            if self._n_silent is not None:
                self._n_silent += block.shape[1]
            return
        first = with_signal[0] if self._n_silent is None else 0
        stop = with_signal[-1] + 1
        self._n_lost += (self._n_silent or 0) + np.count_nonzero(is_lost[:, first:stop], axis=1)
        self._n_silent = int(block.shape[1] - stop)

    def problems(self) -> list[str]:
        """Once all of it has passed."""
        problems = [self.meter.scale_problem(self.expected_uv), self.meter.unit_problem(self.recording.ch_names)]
        worth_a_look_s = np.clip(_LOST_SHARE * self.recording.recorded_s, *_LOST_S)
        names = []
        for name, n_lost in zip(self.montage.names, self._n_lost, strict=True):
            if name in self.montage.found and n_lost >= worth_a_look_s * self.sfreq:
                names.append(name)
        if names:
            problems.append(f"flat, saturated or lost at times, and bridged or left out there: {some(names)}")
        return [problem for problem in [*problems, self.noise_problem()] if problem]

    def noise_problem(self) -> str | None:
        if not self.was_noise.any():
            return None
        names = np.array(self.montage.names)[self.was_noise]
        return f"far too noisy at times, as if loose, and left out there: {some(names)}"
