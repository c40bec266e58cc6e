import errno
import fcntl
import threading
import time

import pytest
from helpers import QUICK_FEATURES

import ictal
from ictal.utils import locks


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name, seconds in (("_HEARTBEAT_S", 0.02), ("_WARN_AFTER_S", 0.1), ("_STALE_AFTER_S", 1.0)):
        monkeypatch.setattr(locks, name, seconds)


@pytest.fixture
def without_flock(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.usefixtures("without_flock")
def test_a_killed_jobs_lock_is_named_with_the_way_to_free_it(tmp_path):
    (tmp_path / ".lock").write_text("4711\nanother-node\n")
    with pytest.raises(ictal.IctalError, match=r"\.lock: .*killed while training fold 2.*delete that file"):
        locks.locked(tmp_path / ".lock", "training fold 2").__enter__()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("has_flock", [True, False])
def test_a_live_job_is_waited_for_aloud(tmp_path, caplog, request, has_flock):
    if not has_flock:
        request.getfixturevalue("without_flock")
    is_held, order = threading.Event(), []

    def first_job():
        with locks.locked(tmp_path / ".lock", "training fold 2"):
            is_held.set()
            time.sleep(2)
            order.append("first")

    threading.Thread(target=first_job).start()
    is_held.wait()
    with locks.locked(tmp_path / ".lock", "training fold 2"):
        order.append("second")
    assert order == ["first", "second"] and caplog.text.count("another job that is training fold 2") == 1


@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_run_on_a_file_system_without_flock(cohort, tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    settings = QUICK_FEATURES | {"cache.dir": str(tmp_path / "cache")}
    run = ictal.evaluate("bandpower", cohort, tmp_path / "run", folds=2, overrides=settings)
    assert len(run.metrics["folds"]) == 2 and not list(tmp_path.rglob("*.lock"))
