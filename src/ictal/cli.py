"""The `ictal` command: parses, calls, prints."""

import errno
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence

from ictal.core.errors import IctalError
from ictal.core.processes import is_main_process
from ictal.core.terminal import log
from ictal.workflows.arguments import parse


class _Messages(logging.Handler):
    """Prints what is logged, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"Warning: {message}"
        tqdm.write(message, file=sys.stderr)


def _describe(error: OSError) -> str:
    """The file, the cause and the fix."""
    fix = "Check the path and its permissions."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space and run the same command again; it goes on where it stopped."
    return f"{error.filename or 'A file'}: {error.strerror or error}. {fix}"


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 on success, 1 if `--require` is not met, 2 on a user's mistake, 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack µ, or a name's letters
    if argv is None:  # the process is ours
        gc.set_threshold(100_000)  # or a tenth of the time goes to searching torch's objects for cycles
    handler = _Messages()
    level_before = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if is_main_process() else logging.ERROR)
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        from ictal.workflows import commands

        output = getattr(commands, arguments.command)(arguments)
        if is_main_process():
            print(output, flush=True)
        return getattr(arguments, "status", 0)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (IctalError, OSError) as error:
        print(f"Error: {_describe(error) if isinstance(error, OSError) else error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "Error: there is not enough memory. Allow the process more, or give it fewer files at a time.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("\nStopped. Finished work is kept; run the same command to go on.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level_before)
