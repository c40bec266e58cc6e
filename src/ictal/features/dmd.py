"""Dynamic mode decomposition spectra, with energy-scaled modes (Brunton et al. 2016)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.features.parts import Parts, Spectrum, Wave


def _modes(data: np.ndarray, sfreq: float, rank: int | None) -> np.ndarray:
    """`[rows, samples]` to the frequencies and powers of its modes, `[2, samples]`, padded with zeros."""
    n_rows, n_times = data.shape
    out = np.zeros((2, n_times))
    delays = min(-(-2 * (n_times + 1) // (n_rows + 2)), n_times - 1)  # until rows >= 2 x columns
    if delays < 1:
        return out
    hankel = sliding_window_view(data, n_times - delays + 1, axis=1).reshape(n_rows * delays, -1)
    # Everything follows from the columns' inner products, which is cheaper than an SVD of the tall matrix.
    gram = hankel.T @ hankel
    squares, v = np.linalg.eigh(gram[:-1, :-1])
    kept = np.flatnonzero(squares > 1e-10 * max(squares[-1], 1e-10))[-(rank or n_times) :]
    if not len(kept):
        return out
    singular, v = np.sqrt(squares[kept]), v[:, kept]
    eigenvalues, vectors = np.linalg.eig((v / singular**1.5).T @ gram[:-1, 1:] @ (v / singular**0.5))
    weights = (v / singular**0.5) @ vectors
    out[0, : len(kept)] = np.abs(np.angle(eigenvalues)) * sfreq / (2 * np.pi)
    out[1, : len(kept)] = np.einsum("ij,ij->j", weights.conj(), gram[1:, 1:] @ weights).real
    return out


def _spectrum(matrices: np.ndarray, sfreq: float, rank: int | None) -> Parts:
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
