import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from filelock import FileLock
from helpers import ELECTRODES, TINY, noise, patch

import ictal
from ictal.models.building import make_classifier
from ictal.preprocessing.cache import Cache, Piece
from ictal.preprocessing.stage import Stage
from ictal.windows.labelled import load_windows


def prepare(data, cache, recipe="study", **overrides):
    config = ictal.load_config(recipe, TINY | {"cache.dir": str(cache)} | overrides)
    return config, Stage(config, load_windows(config, data), Cache(config.cache)).run()


def pieces(cache):
    return {path: path.stat().st_mtime_ns for path in cache.rglob("images/*.npy")}


def test_made_once_and_never_stale(tmp_path):
    data, cache = ictal.simulate(tmp_path / "data", patients=2, recordings=1, duration_s=40), tmp_path / "cache"
    prepare(data, cache)
    first = pieces(cache)
    prepare(data, cache, **{"train.epochs": 9, "seed": 3, "signal.sfreq": 256.0})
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
    large = {"transform.n_freqs": 96, "transform.n_frames": 32, "model.coupling_head": 0.5}
    config, stores = prepare(cohort, tmp_path, **large)
    _, (signals,) = prepare(cohort, tmp_path, **large, **{"cache.max_gb": 1e-6})
    rows = np.array([77, 0, 31, 77])
    assert signals[rows].shape == (4, 18, 1280)
    measured = make_classifier(config, 2).measure(torch.from_numpy(signals[rows]))
    for made, store in zip(measured, stores, strict=True):
        assert np.abs(made.numpy() - store[rows]).mean() < 0.01


def test_compact_signals_keep_their_digits_beside_a_large_offset_in_under_half_the_space(tmp_path):
    eeg = noise(19, 33) + np.arange(19)[:, None] * 1e5
    eeg[3, 2560:3840] = np.nan
    recordings = [
        ictal.Recording.from_array(eeg[:, :length], 256, ELECTRODES, patient="a", seizures=[(0, 6)])
        for length in (None, 700)
    ]
    config, (store,) = prepare(recordings, tmp_path, "detection")
    windows = load_windows(config, recordings)
    expected = np.concatenate(
        [batch for cutter in windows.cutters for batch in cutter.batches(cutter.grid().positions)]
    )
    assert len(expected) == 8 and not expected[2].all() and expected[2].any()
    np.testing.assert_allclose(store[np.arange(8)], expected, atol=0.15)
    assert sum(path.stat().st_size for path in tmp_path.rglob("compact/*.npy")) < 0.5 * 2 * 19 * (eeg.shape[1] + 700)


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


def test_a_sharer_builds_other_pieces_while_one_is_being_built(tmp_path):
    cache = Cache(ictal.load_config({"cache.dir": str(tmp_path)}).cache)
    jobs = [(Piece(tmp_path / f"{n}.npy", (1, 1), "f4"), lambda: [np.ones((1, 1))]) for n in range(20)]
    held = [FileLock(tmp_path / f"{n}.lock") for n in range(16)]
    with ThreadPoolExecutor(1) as pool:
        with ExitStack() as stack:
            for lock in held:
                stack.enter_context(lock)
            building = pool.submit(cache.build, jobs, "images")
            deadline = time.monotonic() + 60
            while not all(piece.is_ready for piece, _ in jobs[16:]) and time.monotonic() < deadline:
                time.sleep(0.01)
            ready = [piece.is_ready for piece, _ in jobs]
        building.result()
    assert ready == [False] * 16 + [True] * 4 and all(piece.is_ready for piece, _ in jobs)


def test_images_that_a_gpu_stored_under_its_engine_are_used(tmp_path, monkeypatch):
    data, cache = ictal.simulate(tmp_path / "data", patients=2, recordings=1, duration_s=10, seizures=0), tmp_path / "c"
    named = Cache.piece

    def as_released(self, kind, cutter, settings, *rest):
        if kind == "images":
            settings[0][1] = "ssqueezepy"
        return named(self, kind, cutter, settings, *rest)

    config = ictal.load_config("study", TINY | {"cache.dir": str(cache)})
    windows = load_windows(config, data, to_train=False)
    with monkeypatch.context() as patched:
        patched.setattr(Cache, "piece", as_released)
        Stage(config, windows, Cache(config.cache)).run()
    stored = pieces(cache)
    Stage(config, windows, Cache(config.cache)).run()
    assert pieces(cache) == stored and len(stored) == 2
