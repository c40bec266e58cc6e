import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from filelock import FileLock
from helpers import ELECTRODES, TINY, noise, patch

import ictal
from ictal.models.build import make_image_model
from ictal.preprocessing.cache import Cache, CachedArray
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.windows import load_windows
from ictal.training.window_loader import WindowLoader


def prepare(data, cache, recipe="study", **overrides):
    config = ictal.load_config(recipe, TINY | {"cache.dir": str(cache)} | overrides)
    preprocessor = Preprocessor(config, load_windows(config, data), Cache(config.cache))
    preprocessor.run()
    return config, WindowLoader(preprocessor)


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
    large = {"transform.n_freqs": 96, "transform.n_frames": 32}
    config, images = prepare(cohort, tmp_path, **large)
    _, signals = prepare(cohort, tmp_path, **large, **{"cache.max_gb": 1e-6})
    rows = np.array([77, 0, 31, 77])
    assert signals[rows].shape == (4, 18, 1280)
    (made,) = make_image_model(config, 2).measure(signals[rows])
    assert (made - images[rows]).abs().mean() < 0.01


def test_compact_signals_keep_their_digits_beside_a_large_offset_in_under_half_the_space(tmp_path):
    eeg = noise(19, 33) + np.arange(19)[:, None] * 1e5
    eeg[3, 2560:3840] = np.nan
    recordings = [
        ictal.Recording.from_array(eeg[:, :length], 256, ELECTRODES, patient="a", seizures=[(0, 6)])
        for length in (None, 700)
    ]
    config, store = prepare(recordings, tmp_path, "detection")
    windows = load_windows(config, recordings)
    expected = np.concatenate(
        [batch for cutter in windows.cutters for batch in cutter.batches(cutter.grid().positions)]
    )
    assert len(expected) == 8 and not expected[2].all() and expected[2].any()
    np.testing.assert_allclose(store[np.arange(8)], expected, atol=0.15)
    assert sum(path.stat().st_size for path in tmp_path.rglob("signals/*.npy")) < 0.5 * 2 * 19 * (eeg.shape[1] + 700)


def test_a_piece_cut_short_is_not_read_as_data(tmp_path):
    piece = CachedArray(tmp_path / "a.npy", (4, 3), "f2")
    piece.write([np.arange(12).reshape(4, 3)])
    assert piece.open()[[3, 1]].tolist() == [[9, 10, 11], [3, 4, 5]]
    os.truncate(piece.path, piece.path.stat().st_size - 1)
    with pytest.raises(ictal.IctalError, match="cut short"):
        piece.open()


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

    jobs = [(CachedArray(tmp_path / f"{n}.npy", (4, 3), "f4"), make) for n in range(20)]
    with pytest.raises(OSError, match="No space"):
        cache.build([(jobs[0][0], fail)], "images")
    assert not list(tmp_path.glob("*.npy*")) + list(tmp_path.glob(".*.tmp"))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: cache.build(jobs, "images", False), range(3)))
    assert len(calls) == 20 and all(piece.open().sum() == 12 for piece, _ in jobs)


def test_a_sharer_builds_other_pieces_while_one_is_being_built(tmp_path):
    cache = Cache(ictal.load_config({"cache.dir": str(tmp_path)}).cache)
    jobs = [(CachedArray(tmp_path / f"{n}.npy", (1, 1), "f4"), lambda: [np.ones((1, 1))]) for n in range(20)]
    held = [FileLock(tmp_path / f"{n}.lock") for n in range(16)]
    with ThreadPoolExecutor(1) as pool:
        with ExitStack() as stack:
            for lock in held:
                stack.enter_context(lock)
            building = pool.submit(cache.build, jobs, "images", False)
            deadline = time.monotonic() + 60
            while not all(piece.is_ready for piece, _ in jobs[16:]) and time.monotonic() < deadline:
                time.sleep(0.01)
            ready = [piece.is_ready for piece, _ in jobs]
        building.result()
    assert ready == [False] * 16 + [True] * 4 and all(piece.is_ready for piece, _ in jobs)


def test_an_earlier_releases_cache_is_left_alone_and_its_size_is_said_once(cohort, tmp_path, caplog):
    old = tmp_path / "v1/compact/piece.npy"
    old.parent.mkdir(parents=True)
    old.write_bytes(bytes(3_000_000))
    prepare(cohort, tmp_path, "detection")
    prepare(cohort, tmp_path, "detection", **{"signal.notch": 50})
    assert caplog.text.count("v1: holds 3.0 MB of an earlier release's cache") == 1 and old.exists()
