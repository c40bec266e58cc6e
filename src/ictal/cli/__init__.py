"""The `ictal` command: parse the arguments, run one command, and turn its errors into a message and an exit status.

Each command is a function in `data.py`, `experiments.py` or `deployment.py`, with its options declared above it.
These modules import heavy libraries only inside their functions, so that `--help` is instant.
"""

import errno
import gc
import io
import logging
import shlex
import sys
from collections.abc import Sequence

from ictal.cli.parser import parse
from ictal.utils.distributed import is_main_process
from ictal.utils.errors import IctalError
from ictal.utils.invocation import running
from ictal.utils.terminal import log


class _LogHandler(logging.Handler):
    """Print log messages to standard error, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"Warning: {message}"
        tqdm.write(message, file=sys.stderr)


def _describe(error: IctalError | OSError | MemoryError) -> str:
    """Return a message that gives the file, the cause and the fix."""
    if isinstance(error, IctalError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory. Allow the process more, or give it fewer files at a time."
    fix = "Check the path and its permissions."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space and run the same command again; it resumes where it stopped."
    return f"{error.filename or 'A file'}: {error.strerror or error}. {fix}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else the one on the process's own command line.

    Returns:
        The exit status: 0 on success, 1 if `--require` is not met, 2 after an error, and 130 after Ctrl-C.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack µ, or the letters of a name
    if argv is None:  # the process is ours to configure
        argv = sys.argv[1:]
        gc.set_threshold(100_000)  # or a tenth of the time goes to searching torch's objects for cycles
    handler = _LogHandler()
    level_before = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if is_main_process() else logging.ERROR)
    try:
        command, arguments = parse(argv)
        if arguments.pop("verbose") and is_main_process():
            log.setLevel(logging.DEBUG)
        with running(shlex.join(["ictal", *argv])):
            return command.run(**arguments) or 0
    except (IctalError, OSError, MemoryError) as error:
        print(f"Error: {_describe(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nStopped. Finished work is kept; run the same command to resume.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level_before)
