"""`ictal report`: a run's or a comparison's tables and page, from what is finished."""

from pathlib import Path

import pandas as pd

from ictal.reporting.comparison import format_comparison, write_comparison_page
from ictal.reporting.paper import publish_comparison
from ictal.runs.comparison import MANIFEST, choose_on_validation, read_runs
from ictal.runs.comparison_table import Comparison
from ictal.runs.folder import LOCK_FILE, PAPER_FOLDER
from ictal.runs.run import Run
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike
from ictal.utils.locks import locked
from ictal.workflows.evaluate import write_results


def report_comparison(folder: Path, publish: bool) -> pd.DataFrame:
    """Write a comparison's tables and page, and return a row for each of its runs that has a finished fold."""
    with locked(folder / LOCK_FILE, "writing this comparison"):
        members, missing = read_runs(folder)
        if not members:
            raise IctalError(f"{folder}: has no finished run. Run its command again; it resumes where it stopped.")
        comparison = Comparison(members, choose_on_validation(members), missing)
        comparison.write_tables(folder)
        write_comparison_page(folder, comparison)
        for member in members:
            if publish and member.run.path.resolve().parent == folder.resolve():  # others' folders stay as they are
                write_results(member.run, publish)
        if publish or (folder / PAPER_FOLDER).exists():
            publish_comparison(folder / PAPER_FOLDER, comparison)
    table = comparison.table
    table.attrs.update(summary=format_comparison(comparison), chosen=[run.row for run in comparison.chosen])
    if not comparison.seeds.empty:
        table.attrs["seeds"] = comparison.seeds.to_dict("records")
    return table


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
    return write_results(run if isinstance(run, Run) else Run(run), publish)
