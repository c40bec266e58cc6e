import numpy as np
import pytest
from helpers import noise
from scipy import stats
from skimage.feature import graycomatrix, graycoprops

from ictal import IctalError
from ictal.features.components import Cooccurrence, TimeFrequencyImage, Wave
from ictal.features.extraction import MEASURES, measure
from ictal.features.texture import cooccurrence

X = noise(1, 2)[0].cumsum() + 40
TWO_TONES = 2 * np.sin(2 * np.pi * 6 * np.arange(512) / 256) + np.sin(2 * np.pi * 20 * np.arange(512) / 256)
SHARES = np.array([0.8, 0.2])  # of the tones' powers, 2 and 0.5
STATISTICS = {
    "mean": X.mean(),
    "median": np.median(X),
    "maximum": X.max(),
    "minimum": X.min(),
    "variance": stats.moment(X, 2),
    "deviation": stats.tstd(X, ddof=0),
    "energy": X @ X,
    "rms": np.linalg.norm(X) / 512**0.5,
    "mean_absolute_deviation": np.abs(X - X.mean()).mean(),
    "variation": stats.variation(X),
    "skewness": stats.skew(X),
    "kurtosis": stats.kurtosis(X, fisher=False),
    "energy_entropy": stats.entropy(X**2, base=2),
    "line_length": np.abs(X[1:] - X[:-1]).mean(),
    "values": X,
}
SPECTRAL = {
    "band_powers": [0, 2, 0, 0.5, 0],
    "band_energies": [0, 2, 0, 0.5, 0],
    "band_shares": [0, 0.8, 0, 0.2, 0],
    "total_power": 2.5,
    "log_power": np.log(2.5),
    "spectral_entropy": stats.entropy(SHARES, base=2),
    "spectral_renyi": -np.log2(SHARES @ SHARES),
    "spectral_moments": [2 * 6**k + 0.5 * 20**k for k in (1, 2, 3)],
    "mean_frequency": SHARES @ [6, 20],
    "peak_frequency": 6,
}
IMAGE = TimeFrequencyImage(np.array([1.0, 3]), np.array([1.0, 2]), np.array([[[[4.0, 1], [1, 4]]]]))
IMAGERY = {
    "flux": [6, 6, 0],
    "flatness": 2 / 2.5,
    "concentration": 3.6,
    "image_entropy": stats.entropy([4, 1, 1, 4], base=2),
    "image_renyi": -np.log2(0.13) / 2,
    "joint_moments": [
        np.log((4 + 2**i + 3**j + 4 * 2**i * 3**j) / [1, 1, 2, 6, 24][i] / [1, 1, 2, 6, 24][j])
        for i in range(1, 5)
        for j in range(1, 5)
    ],
    "glcm": [9, -1, 0.5, 0.1],  # grey levels 7 and 4, side by side
}


def of(name, signal):
    component = Wave(signal[None, None], 256) if isinstance(signal, np.ndarray) else signal
    return np.ravel(list(measure(name, component).values()))


@pytest.mark.parametrize("name", [*STATISTICS, *SPECTRAL, *IMAGERY])
def test_against_closed_forms(name):
    signal = X if name in STATISTICS else TWO_TONES if name in SPECTRAL else IMAGE
    np.testing.assert_allclose(of(name, signal), (STATISTICS | SPECTRAL | IMAGERY)[name], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_against_antropy():
    import antropy

    assert of("higuchi:8", X) == pytest.approx(antropy.higuchi_fd(X, 8))
    assert of("sample_entropy", X) == pytest.approx(antropy.sample_entropy(X))
    assert of("approximate_entropy", X) == pytest.approx(antropy.app_entropy(X))
    assert of("hjorth", X) == pytest.approx([X.var(), *antropy.hjorth_params(X)])


def test_hurst_of_noise_and_of_a_walk():
    white = noise(1, 64)[0]
    assert of("hurst", white) == pytest.approx(0.5, abs=0.08) and of("hurst", white.cumsum()) == pytest.approx(
        1, abs=0.08
    )


def test_lyapunov_of_the_logistic_map_is_log_two():
    orbit = [0.3]
    for _ in range(3000):
        orbit.append(4 * orbit[-1] * (1 - orbit[-1]))
    assert of("lyapunov", np.array(orbit)) == pytest.approx(np.log(2), abs=0.05)


def test_haralick_against_scikit_image():
    levels = np.random.default_rng(0).integers(8, size=(20, 30)).cumsum(axis=1) // 9 % 8
    ours = MEASURES["haralick"](cooccurrence((levels + 0.5) / 8, 8, 0, 1))
    matrix = graycomatrix(levels.astype(np.uint8), [1], [0], 8, symmetric=True, normed=True)
    for name in ("contrast", "correlation", "homogeneity", "dissimilarity", "variance"):
        assert ours[name] == pytest.approx(graycoprops(matrix, name).item())
    assert ours["energy"] == pytest.approx(graycoprops(matrix, "ASM").item()) and len(ours) == 16


def test_haralick_of_a_diagonal_matrix_worked_out_on_paper():
    ours = MEASURES["haralick"](Cooccurrence(np.eye(2) / 2))
    expected = {"entropy": 1, "sum_average": 1, "sum_variance": 1, "sum_entropy": 1, "difference_variance": 0}
    expected |= {"difference_entropy": 0, "information_1": -1, "information_2": 0.75**0.5}
    expected |= {"cluster_shade": 0, "cluster_prominence": 1}
    assert {name: float(ours[name]) for name in expected} == pytest.approx(expected)


def test_every_measure_is_tested():
    others = {
        "higuchi",
        "sample_entropy",
        "approximate_entropy",
        "hjorth",
        "hurst",
        "lyapunov",
        "haralick",
        "imf_criteria",
    }
    assert set(MEASURES) == {*STATISTICS, *SPECTRAL, *IMAGERY, *others}


def test_a_measure_that_does_not_fit_is_refused():
    with pytest.raises(IctalError, match="'glcm' does not fit"):
        of("glcm", X)
