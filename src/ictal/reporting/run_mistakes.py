"""The missed seizures and false alarms on a run's page, each with a link to its EEG."""

from itertools import chain, islice, zip_longest

from markupsafe import Markup

from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import Metrics
from ictal.reporting.figures.traces import traces
from ictal.reporting.run_tables import worst_first
from ictal.reporting.table import Cells, Table
from ictal.runs.folder import fold_files
from ictal.runs.mistakes import MOST_TRACES, TRACES_FILE, Trace, list_mistakes, read_traces
from ictal.runs.run import Run
from ictal.utils.terminal import format_seconds, short_names

_LINK = Markup('<a href="#{}">show</a>')


def _stored_traces(run: Run, kind: str) -> dict[tuple[str, float], Trace]:
    """Return the EEG of one kind of mistake by recording and onset. Of too many, each fold gives its worst in turn."""
    folds = [
        (trace for trace in read_traces(path) if trace.mistake.kind == kind) for path in fold_files(run, TRACES_FILE)
    ]
    in_turn = filter(None, chain.from_iterable(zip_longest(*folds)))
    return {(trace.mistake.recording, round(trace.mistake.start_s)): trace for trace in islice(in_turn, MOST_TRACES)}


def mistakes_section(run: Run, scores: ScoreTable, metrics: Metrics, kind: str) -> tuple[Table, list[Cells]]:
    """Return the table of one `kind` of mistake, "miss" or "false alarm", and the pages of EEG that it links to.

    Each page has its `anchor`, its `caption` and its `traces`. The worst patients come first.
    """
    if not scores.has_events or not metrics["pooled"]:
        return Table([]), []
    patient_of = {facts.name: facts.patient for facts in scores.recordings}
    ranks = {patient: rank for rank, patient in enumerate(worst_first(metrics))}
    names = short_names(patient_of)
    patients = short_names(ranks)
    mistakes = [(mistake, threshold) for mistake, threshold in list_mistakes(scores.scorer) if mistake.kind == kind]
    mistakes.sort(key=lambda pair: (ranks[patient_of[pair[0].recording]], pair[0].recording, pair[0].start_s))
    stored = _stored_traces(run, kind)

    rows = []
    pages: list[Cells] = []
    for mistake, threshold in mistakes:
        row: Cells = {
            "subject": patients[patient_of[mistake.recording]] if scores.patients_known else "unknown",
            "recording": names[mistake.recording],
            "onset (s)": format_seconds(mistake.start_s),
            "duration (s)": format_seconds(mistake.end_s - mistake.start_s),
        }
        if not scores.scorer.warns_ahead:
            row |= {"highest score": f"{mistake.peak:.4g}" if mistake.peak else "not scored"}
            row |= {"threshold": f"{threshold:.4g}"}
        row["EEG"] = "not kept"
        if trace := stored.get((mistake.recording, round(mistake.start_s))):
            anchor = f"{kind.replace(' ', '-')}-{len(pages) + 1}"
            caption = f"{row['recording']}: {kind} at {row['onset (s)']} s, in orange"
            drawn = traces(trace.eeg, trace.channels, trace.span, (mistake.start_s, mistake.end_s))
            pages.append({"anchor": anchor, "caption": caption, "traces": drawn})
            row["EEG"] = _LINK.format(anchor)
        rows.append(row)
    return Table(rows, n_lead=2), pages
