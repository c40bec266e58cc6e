from itertools import pairwise

import numpy as np
import pytest
import pywt
from helpers import noise

from ictal.config.schema import FeaturesConfig
from ictal.features.components import Wave
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.extraction import _ACCEPTED_TYPES, MEASURES, FeatureExtractor
from ictal.features.measures import imf_criteria
from ictal.features.rational import pattern_mode, run_widths
from ictal.features.table import select_components
from ictal.features.texture import fit_channel_texture

T = np.arange(1024) / 256


def tone(hertz):
    return np.sin(2 * np.pi * hertz * T)


def decompose(name, *channels, **options):
    return DECOMPOSITIONS[name](Wave(np.array([channels]), 256), **options)


def likeness(first, second):
    return np.corrcoef(first[200:-200], second[200:-200])[0, 1]


def best_likeness(components, truth, channel=0):
    return max(likeness(p.values[0, channel], truth) for p in components.values() if p.values[0, channel].any())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("emd", {}), ("eemd", {"noise": 0.05}), ("memd", {})])
def test_emd_family_separates_tones(name, options):
    components = decompose(name, tone(30) + 2 * tone(4), **options)
    assert best_likeness(components, tone(30)) > 0.97 and best_likeness(components, tone(4)) > 0.97


def test_noise_channels_spread_a_tone_over_at_most_two_neighbouring_modes():
    modes = [
        component.values[0, 0] for component in decompose("memd", tone(30) + 2 * tone(4), noise_channels=2).values()
    ]
    assert max(likeness(a + b, tone(30)) for a, b in pairwise(modes)) > 0.97


def test_emd_matches_the_library():
    from PyEMD import EMD

    signal = noise(1, 4)[0]
    ours, theirs = decompose("emd", signal), EMD(FIXE=10)(signal, max_imf=2)
    assert likeness(ours["imf1"].values[0, 0], theirs[0]) > 0.999
    assert likeness(ours["imf2"].values[0, 0], theirs[1]) > 0.99


def test_multivariate_emd_aligns_a_shared_mode():
    components = decompose("memd", tone(30) + tone(4), np.cos(2 * np.pi * 30 * T) * 0.5 - tone(4))
    slow = max(components, key=lambda name: np.nan_to_num(components[name].values[0, 0] @ tone(4)))
    assert likeness(components[slow].values[0, 1], -tone(4)) > 0.97


def test_hvd_separates_two_close_am_tones():
    strong, weak = (2 + 0.4 * tone(0.5)) * tone(20), (0.8 + 0.2 * tone(0.3)) * tone(26)
    components = decompose("hvd", strong + weak, cutoff_hz=2)
    assert (
        likeness(components["hvd1"].values[0, 0], strong) > 0.99
        and likeness(components["hvd2"].values[0, 0], weak) > 0.98
    )


@pytest.mark.parametrize("name", ["dmd", "multi_dmd"])
def test_dmd_finds_known_frequencies(name):
    channels = [(3 * tone(7.3) + k * tone(21.9))[:300] for k in (1, 0.5, -1)]
    spectrum = decompose(name, *channels)["dmd"]
    strongest = spectrum.freqs[0, 0][np.argsort(-spectrum.power[0, 0])[:4]]
    np.testing.assert_allclose(strongest, [7.3, 7.3, 21.9, 21.9], atol=1e-3)


@pytest.mark.parametrize("name", ["welch", "sst", "stft"])
def test_spectra_peak_at_the_tone(name):
    assert MEASURES["peak_frequency"](decompose(name, tone(12))[name]) == pytest.approx(12)


def test_dwt_is_pywavelets():
    components = decompose("dwt", tone(12), wavelet="db2", depth=3)
    for name, expected in zip(["a3", "d3", "d2", "d1"], pywt.wavedec(tone(12), "db2", level=3), strict=True):
        np.testing.assert_allclose(components[name].values[0, 0], expected)


def test_sparse_components_sum_to_the_signal_largest_first():
    signal = (3 * tone(5) + tone(11))[:256]
    components = decompose("sparse_rational", signal, sparsity=0, pole=0.2)
    np.testing.assert_allclose(sum(component.values for component in components.values())[0, 0], signal, atol=1e-3)
    energies = [MEASURES["energy"](component).item() for component in components.values()]
    assert energies[:4] == sorted(energies, reverse=True)[:4]


def test_lgbp_patterns_and_widths():
    envelopes = np.array([np.full(32, 5.0), np.zeros(32), np.tile([5.0, 5, 5, 0], 8)])
    assert pattern_mode(envelopes, np.ones(3)).tolist() == [255, 0, 0]
    modes, follows = np.array([255, 255, 0, 255, 255, 255, 255]), np.array([1, 1, 1, 1, 1, 1, 0], bool)
    assert run_widths(modes, follows).tolist() == [2, 2, 0, 3, 3, 3, 1]


def test_hybrid_selection_picks_the_dominant_imf():
    components = decompose("emd", 0.2 * tone(30) + 3 * tone(4), n_imfs=3)
    columns = {
        f"{name}/{key}": value
        for name, component in components.items()
        for key, value in imf_criteria(component).items()
    }
    assert select_components(np.array(list(columns.values())).reshape(1, -1), list(columns), 1) == ["imf2"]


def test_texture_rows_are_ordered_by_correlation_with_the_first():
    first, other = noise(2, 1.25)
    order = fit_channel_texture(Wave(np.array([[first, other, np.roll(first, 3)]]), 256))["order"]
    assert order[:2] == [0, 12]  # six rows a channel


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_times", [8, 256])
@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_flat_and_short_windows_give_numbers(name, n_times):
    options = {"n_terms": 4} if name in ("rstft", "sparse_rational") else {}
    component = next(iter(decompose(name, noise(1, 1)[0], **options).values()))
    measures = [
        m for m, kind in _ACCEPTED_TYPES.items() if isinstance(component, kind) and m not in ("imf_criteria", "values")
    ]
    extractor = FeatureExtractor(
        FeaturesConfig(decomposition=name, options=options, measures=measures), 256, (2, n_times), {}
    )
    windows = noise(6, 1).reshape(3, 2, -1)[..., :n_times]
    windows[0], windows[1, 0] = 0, 7
    features = extractor(windows)
    assert np.isfinite(features).all() and features.shape[2] == 1 + len(extractor.columns)
    assert not features[0].any() and features[2, 0, 1:].any()
