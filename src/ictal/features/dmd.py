"""Dynamic mode decomposition spectra, with energy-scaled modes (Brunton et al. 2016)."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.features.waves import Parts, Spectrum, Wave


def _modes(data: np.ndarray, sfreq: float, rank: int | None) -> np.ndarray:
    """`[rows, samples]` to the frequencies and powers of its modes, `[2, samples]`, padded with zeros."""
    n_rows, n_times = data.shape
    out = np.zeros((2, n_times))
    # Delayed copies are stacked until there are twice as many rows as columns.
    delays = min(math.ceil(2 * (n_times + 1) / (n_rows + 2)), n_times - 1)
    if delays < 1:
        return out
    hankel = sliding_window_view(data, n_times - delays + 1, axis=1).reshape(n_rows * delays, -1)

    # The SVD of all columns but the last. Their inner products give it more cheaply than the tall matrix does.
    gram = hankel.T @ hankel
    squares, right_vectors = np.linalg.eigh(gram[:-1, :-1])
    kept = np.flatnonzero(squares > 1e-10 * max(squares[-1], 1e-10))
    if rank:
        kept = kept[-rank:]
    if not len(kept):
        return out
    singular = np.sqrt(squares[kept])
    right_vectors = right_vectors[:, kept]

    # The operator that takes each column to the next, scaled so that its modes carry their energy.
    scaled = right_vectors / singular**0.5
    operator = (right_vectors / singular**1.5).T @ gram[:-1, 1:] @ scaled
    eigenvalues, eigenvectors = np.linalg.eig(operator)
    weights = scaled @ eigenvectors
    out[0, : len(kept)] = np.abs(np.angle(eigenvalues)) * sfreq / (2 * np.pi)
    out[1, : len(kept)] = np.einsum("ij,ij->j", weights.conj(), gram[1:, 1:] @ weights).real
    return out


def _spectrum(matrices: np.ndarray, sfreq: float, rank: int | None) -> Parts:
    """Of each matrix in `[windows, channels, rows, samples]`."""
    modes = np.array([[_modes(matrix, sfreq, rank) for matrix in window] for window in matrices])
    return {"dmd": Spectrum(modes[:, :, 0], modes[:, :, 1])}


def single_channel_dmd(wave: Wave, pieces: int = 5, rank: int | None = None) -> Parts:
    """Each channel's consecutive `pieces` are the rows."""
    length = wave.values.shape[-1] // pieces
    stacked = wave.values[..., : length * pieces].reshape(*wave.values.shape[:2], pieces, length)
    return _spectrum(stacked, wave.sfreq, rank)


def multi_channel_dmd(wave: Wave, rank: int | None = None) -> Parts:
    """The channels are the rows, so there is one spectrum per window."""
    return _spectrum(wave.values[:, None], wave.sfreq, rank)
