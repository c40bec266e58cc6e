"""`ictal report`: a run's or a comparison's tables and page, from what is finished."""

from pathlib import Path

import pandas as pd

from ictal.base.errors import IctalError
from ictal.base.files import PathLike
from ictal.base.locks import locked
from ictal.reporting.comparison_page import write_comparison
from ictal.reporting.paper import publish_comparison, publish_run
from ictal.reporting.run_page import write_run_report
from ictal.runs.comparison import MANIFEST, choose_on_validation, read_members
from ictal.runs.folder import LOCK_FILE
from ictal.runs.results import join_folds
from ictal.runs.run import Run


def _publish(run: Run) -> None:
    with locked(run.path / LOCK_FILE, "writing this run"):
        publish_run(run, *join_folds(run))


def report_comparison(folder: Path, publish: bool) -> pd.DataFrame:
    """Write its tables and its page, and return a row for each run that has figures."""
    with locked(folder / LOCK_FILE, "writing this comparison"):
        members, missing = read_members(folder)
        if not members:
            raise IctalError(f"{folder}: has no finished run. Run its command again; it goes on where it stopped.")
        choices = choose_on_validation(members)
        if publish:
            for member in members:
                _publish(member.run)
            publish_comparison(folder, members, choices)
        return write_comparison(folder, members, choices, missing)


def report(run: Run | PathLike, *, publish: bool = False) -> Path:
    """Join the finished folds of a run, or of a comparison's runs, into their tables and `report.html`.

    Args:
        run: A `Run`, its folder, or a comparison's folder.
        publish: Also write the folder `paper`: tables as CSV and LaTeX, and figures as PDF and SVG.

    Returns:
        The page.

    Example:
        >>> ictal.report("runs/all").name
        'report.html'
    """
    if not isinstance(run, Run) and (Path(run) / MANIFEST).is_file():
        report_comparison(Path(run), publish)
        return Path(run) / "report.html"
    source = run if isinstance(run, Run) else Run(run)
    if publish:
        _publish(source)
    return write_run_report(source)
