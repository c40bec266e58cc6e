"""`ictal` in a real process, forked from one that has already imported torch and Lightning."""

import multiprocessing
import os
import resource
import signal
import sys
import tempfile
from pathlib import Path

import pytest
import shortcuts

from ictal.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["ictal.training.network_estimator", "ictal.workflows.evaluate", "pytest"])


def _run(words, variables, limits, folder):
    os.environ.clear()
    os.environ.update(variables)
    multiprocessing.set_start_method("fork", force=True)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start ignoring it
    for number, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), number)
    for kind, most in limits.items():
        sys.dont_write_bytecode = True  # a limit could cut it short
        resource.setrlimit(kind, (most, most))
    patch = pytest.MonkeyPatch().setattr
    shortcuts.skip_rendering(patch)
    if precision := variables.get("TEST_PRECISION"):
        shortcuts.choose_precision(patch, precision)
    sys.exit(main(words))


class Forked:
    """It starts at once, with `variables` added to the environment, and under the resource `limits`."""

    def __init__(self, *words, variables=None, limits=None):
        self._folder = tempfile.TemporaryDirectory()
        environment = os.environ | {name: str(value) for name, value in (variables or {}).items()}
        arguments = [str(word) for word in words], environment, limits or {}, self._folder.name
        self.process = _CONTEXT.Process(target=_run, args=arguments)
        self.process.start()

    def wait(self):
        """Afterwards it has `returncode`, `stdout` and `stderr`."""
        self.process.join(600)
        self.returncode = self.process.exitcode
        self.process.kill()
        self.stdout, self.stderr = (Path(self._folder.name, name).read_text() for name in ("out", "err"))
        self._folder.cleanup()
        return self

    def stop_when(self, has_happened, how):
        """Send it the signal `how` as soon as `has_happened()`."""
        while self.process.is_alive() and not has_happened():
            self.process.join(0.002)
        os.kill(self.process.pid, how)
        return self.wait()
