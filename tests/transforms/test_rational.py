import numpy as np
import pytest
from helpers import noise
from scipy.signal import hilbert

from ictal.transforms.rational import SYSTEMS, basis, coefficients, search_poles, sparse_coefficients

POLE = 0.3 + 0.2j


def inner(first, second):
    return first @ second.conj().T / first.shape[1]


def error(signals, poles, system="mt", n_terms=32):
    terms = coefficients(signals, poles, system, n_terms)
    rebuilt = [row @ basis(system, pole, n_terms, 256) for row, pole in zip(terms, poles, strict=True)]
    return np.linalg.norm(signals - rebuilt, axis=1)


def test_malmquist_takenaka_is_orthonormal():
    functions = basis("mt", POLE, 32, 256)
    np.testing.assert_allclose(inner(functions, functions), np.eye(32), atol=1e-10)


def test_biorthogonality():
    products = inner(basis("biorthogonal", POLE, 12, 256), basis("modified", POLE, 12, 256))
    np.testing.assert_allclose(products, np.eye(12), atol=1e-8)


@pytest.mark.parametrize("system", ["mt", "modified", "biorthogonal"])
def test_pole_zero_is_the_dft(system):
    signals = hilbert(noise(3, 1))
    np.testing.assert_allclose(
        coefficients(signals, np.zeros(3), system, 32), np.fft.fft(signals)[:, :32] / 256, atol=1e-9
    )


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_system_reconstructs_their_common_span(system):
    signals = np.random.default_rng(0).normal(size=(3, 8)) @ basis("mt", POLE, 8, 256)
    assert error(signals, np.full(3, POLE), system, 8).max() < 1e-6


def test_a_searched_pole_is_never_worse_than_zero():
    signals = hilbert(noise(200, 1).cumsum(axis=1))
    searched, plain = error(signals, search_poles(signals, 32)), error(signals, np.zeros(200))
    assert (searched <= plain * (1 + 1e-3)).all() and searched.mean() < 0.95 * plain.mean()


def test_basis_pursuit_on_an_orthonormal_basis_is_soft_thresholding():
    functions, truth = basis("mt", POLE, 16, 256), np.zeros((1, 16), complex)
    truth[0, [2, 5, 9]] = 10, 3j, 0.5
    found = sparse_coefficients(truth @ functions, functions, sparsity=0.1)
    np.testing.assert_allclose(found[0, [2, 5]], [9, 2j], atol=1e-6)
    assert np.count_nonzero(found) == 2
