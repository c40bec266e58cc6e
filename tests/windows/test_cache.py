import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import TINY, patch

import ictal
from ictal.models.classifier import ImageClassifier
from ictal.training.images import prepare_images
from ictal.windows.cache import Cache, Piece
from ictal.windows.labelled import load_windows


def prepare(data, cache, **overrides):
    config = ictal.load_config("detection", TINY | {"cache.dir": str(cache)} | overrides)
    return config, prepare_images(config, load_windows(config, data), Cache(config.cache))


def pieces(cache):
    return {path: path.stat().st_mtime_ns for path in cache.rglob("images/*.npy")}


def test_made_once_and_never_stale(tmp_path):
    data, cache = ictal.simulate(tmp_path / "data", patients=2, recordings=1, duration_s=40), tmp_path / "cache"
    prepare(data, cache)
    first = pieces(cache)
    prepare(data, cache, **{"train.epochs": 9, "seed": 3})
    assert pieces(cache) == first and len(first) == 2
    assert np.load(next(iter(first)), mmap_mode="r").shape[:2] == (8, 18)
    prepare(data, cache, **{"signal.notch": 50})
    assert len(pieces(cache)) == 4
    edf = next(data.rglob("*.edf"))
    before = edf.stat()
    os.utime(patch(edf, 9000, b"\1\2\3\4"), ns=(before.st_atime_ns, before.st_mtime_ns))
    prepare(data, cache)
    assert len(pieces(cache)) == 5


def test_signals_give_the_images_that_would_be_too_large(cohort, tmp_path):
    large = {"transform.n_freqs": 96, "transform.n_frames": 32}
    config, stores = prepare(cohort, tmp_path, **large)
    _, (signals,) = prepare(cohort, tmp_path, **large, **{"cache.max_gb": 1e-6})
    rows = np.array([77, 0, 31, 77])
    assert signals[rows].shape == (4, 18, 1280)
    measured = ImageClassifier(config, 2).measure(torch.from_numpy(signals[rows]))
    for made, store, tolerance in zip(measured, stores, (0.01, 1e-5), strict=True):
        np.testing.assert_allclose(made, store[rows], atol=tolerance)


def test_a_piece_cut_short_is_not_read_as_data(tmp_path):
    piece, rows = Piece(tmp_path / "a.npy", (4, 3), "f2"), np.empty((2, 3), "f2")
    piece.write([np.arange(12).reshape(4, 3)])
    piece.read_rows([3, 1], rows)
    assert rows.tolist() == [[9, 10, 11], [3, 4, 5]]
    os.truncate(piece.path, piece.path.stat().st_size - 1)
    with pytest.raises(ictal.IctalError, match="cut short"):
        piece.read_rows([3, 1], rows)


def test_what_will_not_fit_is_refused_first(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(Cache, "free_bytes", lambda self: 1000)
    with pytest.raises(ictal.IctalError, match=r"need .* GB.*--cache\.dir"):
        prepare(cohort, tmp_path)
    assert not pieces(tmp_path)


def test_sharers_build_each_piece_once_and_a_failure_leaves_nothing(tmp_path):
    cache, calls = Cache(ictal.load_config({"cache.dir": str(tmp_path)}).cache), []

    def make():
        calls.append(1)
        yield np.ones((4, 3))

    def fail():
        yield np.ones((2, 3))
        raise OSError(28, "No space left on device")

    jobs = [(Piece(tmp_path / f"{n}.npy", (4, 3), "f4"), make) for n in range(20)]
    with pytest.raises(OSError, match="No space"):
        cache.build([(jobs[0][0], fail)], "images")
    assert not list(tmp_path.glob("*.npy*")) + list(tmp_path.glob(".*.tmp"))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: cache.build(jobs, "images"), range(3)))
    assert len(calls) == 20 and all(piece.open().sum() == 12 for piece, _ in jobs)
