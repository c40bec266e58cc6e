"""`ictal inspect`: what a file or a data set holds, and what is wrong in it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.chronology import find_timelines, has_trusted_starts
from ictal.data.fingerprints import find_copies
from ictal.data.labels.annotations import UNREVIEWED
from ictal.data.montage import Montage, match_montage, montage_problems
from ictal.data.patient_sources import describe_patients, doubt_about_patients, how_to_name_patients, suggest_source
from ictal.data.problems import add_problems, group_file_problems, group_problems
from ictal.data.recording import Recording
from ictal.datasets.layout import absolute_path
from ictal.datasets.loading import DataInput, RecordingSet, load_dataset, select_patients
from ictal.io.source import INTRACRANIAL, Event
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import WindowCutter
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike, refuse_existing
from ictal.utils.terminal import (
    first_few,
    format_count,
    format_hours,
    format_share,
    format_table,
    is_verbose,
    progress_bar,
)

_MOST_PATIENTS = 6
_MOST_PROBLEMS = 3
_MOST_WORDS = 120  # which leaves room for the next command
_CHECKED_WINDOW_S = 10.0
INSPECT_FORMAT = 1


def _check_signals(recording: Recording, montage: Montage) -> None:
    """Read all of a recording at its own rate, and note the share of it that no model could score, by cause."""
    signal = SignalConfig.model_construct(sfreq=montage.sfreq, channels=list(montage.found))
    cutter = WindowCutter(recording, signal, WindowsConfig(length_s=_CHECKED_WINDOW_S, score_tail=True))
    try:
        statuses = Counter(cutter.statuses(cutter.grid().positions))
    except IctalError as error:
        add_problems(recording, str(error).removeprefix(f"{recording.where}: "))
        return
    for status, count in sorted(statuses.items()):
        if status != WindowStatus.USABLE:
            add_problems(
                recording, f"{format_share(count / statuses.total())} cannot be scored: {WindowStatus(status).cause}"
            )


def _note_problems(recording: Recording, montage: Montage) -> None:
    """Note those problems of a recording that show without reading a sample: its channels and its gaps."""
    if montage.found:
        for problem in montage_problems(recording, montage):
            add_problems(recording, problem)
    else:
        signals = join_some(recording.ch_names, 12)
        if INTRACRANIAL in map(recording.kind_of, range(len(recording.ch_names))):
            signals = f"the intracranial contacts {signals}"
        add_problems(recording, f"no usable channel for this montage among {signals}")
    n_gaps = len(recording.source.segments) - 1
    if n_gaps > 0:
        lost_s = recording.duration_s - recording.recorded_s
        add_problems(recording, f"{n_gaps} gaps ({lost_s:g} s in all); no window spans one")


def _describe(recording: Recording, signal: SignalConfig, check_signals: bool) -> dict[str, Any]:
    """Return a recording's entry of `files`, and note its problems on the recording."""
    montage = match_montage(recording, signal.channels)
    _note_problems(recording, montage)
    if check_signals and montage.found:
        _check_signals(recording, montage)
    seizures = None
    if recording.seizures is not None:
        seizures = [[seizure.start_s, seizure.end_s] for seizure in recording.seizures]
    return {
        "name": recording.name,
        "patient": recording.patient,
        "start": recording.start.isoformat() if recording.start else None,
        "duration_s": recording.duration_s,
        "recorded_s": recording.recorded_s,
        "sfreq": montage.sfreq or match_montage(recording, "any").sfreq or max(recording.sfreqs),
        "signals": recording.ch_names,
        "channels": montage.found,
        "seizures": seizures,
        "continues": recording.continues.name if recording.continues else None,
        "problems": recording.problems,
    }


def _by_patient(recordings: list[Recording]) -> dict[str, list[Recording]]:
    """Group the recordings by patient, leaving out those whose patient is unknown."""
    by_patient = defaultdict(list)
    for recording in recordings:
        if recording.patient:
            by_patient[recording.patient].append(recording)
    return by_patient


def _doubt(recordings: list[Recording]) -> str:
    """Return whose patient is unknown, or an empty string. Corpora without any identity do not count."""
    return doubt_about_patients([recording for recording in recordings if recording.has_identity])


def _problems(recordings: list[Recording], identical: list[list[str]]) -> list[str]:
    """Return the recordings' problems, a line for each kind, then those between recordings. `identical` has copies."""
    problems = group_problems((recording.name, problem) for recording in recordings for problem in recording.problems)
    unlabelled = []
    for recording in recordings:
        has_other_labels = recording.stages or recording.attributes or "unlabelled" in str(recording.problems)
        if recording.seizures is None and not has_other_labels:
            unlabelled.append(recording.name)
    for names in identical:
        problems.append(f"identical recordings, copies of one another: {' = '.join(names)}")
    if len(recordings) > 1 and (doubt := _doubt(recordings)):
        problems.append(f"a split by patient is refused, as {doubt}. {how_to_name_patients(recordings)}")
    untimed = [patient for patient, group in _by_patient(recordings).items() if not has_trusted_starts(group)]
    if untimed:
        problems.append(f"start times are missing or overlap for {join_some(untimed)}: files are not placed in time")
    if unlabelled:
        problems.append(
            f"nothing says whether these have seizures, so they are unlabelled rather than seizure-free: "
            f"{join_some(unlabelled)}"
        )
    return problems


def _rows(recording: Recording, source: str | None) -> list[dict[str, object]]:
    """Return a recording's rows of the label table: one for each seizure and unreviewed span, or one for the file.

    The patient that `source` suggests stands only in the column `doubts`, so that it is never read back as a fact.
    """
    doubts = [problem for problem in recording.problems if "seizure" in problem or "unlabelled" in problem]
    if not recording.patient:
        suggested = recording.possible_patients.get(source or "")
        doubts.insert(0, f"the patient may be {suggested}" if suggested else "the patient is unknown")
    if recording.seizures is None:
        doubts.append("give its seizures, or the label background if it has none")

    rows: list[dict[str, object]] = []
    for seizure, kind in zip(recording.seizures or [], recording.seizure_types(), strict=True):
        rows.append({"start": seizure.start_s, "end": seizure.end_s, "label": "seizure", "type": kind})
    for span in recording.unreviewed if recording.seizures is not None else []:
        rows.append({"start": span.start_s, "end": span.end_s, "label": UNREVIEWED})
    rows = rows or [{"label": UNREVIEWED if recording.seizures is None else "background"}]
    shared = {"patient": recording.patient, "reviewed": "throughout", "doubts": "; ".join(doubts)}
    return [row | shared for row in rows]


def _write_table(path: Path, dataset: RecordingSet, recordings: list[Recording]) -> None:
    """Write the label table in the form that `data.table` reads. Given back unedited, it changes no label."""
    import pandas as pd

    from ictal.utils.spreadsheet import write_csv

    top = dataset.top if dataset.files else Path()
    selected = set(recordings)
    source = suggest_source([recording for recording in recordings if not recording.patient])
    rows = []
    for file in dataset.files:
        if len(file.recordings) == 1 and file.recordings[0] in selected:
            name = absolute_path(file.path).relative_to(top).as_posix()
            rows += [{"file": name} | row for row in _rows(file.recordings[0], source)]
    columns = ["file", "patient", "start", "end", "label", "type", "reviewed", "doubts"]
    write_csv(path, pd.DataFrame(rows, columns=columns).round(4))


def inspect(
    data: DataInput,
    *,
    check_signals: bool = False,
    config: ConfigLike | None = None,
    to: PathLike | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Show what a file or a data set holds, and what is wrong in it.

    Args:
        data: A path, a `Recording`, or a list of either.
        check_signals: Read all samples too, to find wrong units and what cannot be scored.
        config: Check against this config's channels and labels.
        to: A CSV file for what was found, with its doubts. Correct it, and give it back as `data.table`.
        overrides: Config values by dotted key.
        overwrite: Replace `to`.

    Returns:
        What `ictal inspect --json` prints: counts, `channels`, `problems`, and each of the `files`.

    Example:
        >>> ictal.inspect("my-eeg")["problems"]
        []
    """
    settings = load_config(config or {}, overrides)
    if to:
        refuse_existing(Path(to), overwrite)
    dataset = load_dataset(data, settings.data)
    if not dataset.recordings:
        raise IctalError(dataset.unreadable[0] if dataset.unreadable else "There is no recording to inspect.")
    recordings = select_patients(dataset, settings.data)
    files = []
    seizures: list[Event] = []
    channels: Counter[str] = Counter()
    ignored_labels: Counter[str] = Counter()
    for recording in progress_bar(recordings, "inspecting", delay=2):
        file = _describe(recording, settings.signal, check_signals)
        files.append(file)
        seizures.extend(recording.seizures or [])
        channels.update(file["channels"])
        ignored_labels.update(recording.labels.ignored)
    identical = [[recordings[index].name for index in group] for group in find_copies(recordings)]
    if to:
        _write_table(Path(to), dataset, recordings)
    return {
        "format_version": INSPECT_FORMAT,
        "layout": ", ".join(dict.fromkeys(layout.name for layout in dataset.layouts)),
        "patients": len(_by_patient(recordings)),
        "patients_from": describe_patients(recordings),
        "are_patients_known": not _doubt(recordings),
        "recordings": len(recordings),
        "timelines": len(find_timelines(recordings, settings.data.each_alone)),
        "unlabelled": sum(recording.seizures is None for recording in recordings),
        "unreadable": len(dataset.unreadable),
        "seizures": len(seizures) - sum(recording.continues is not None for recording in recordings),
        "seizure_s": sum(seizure.end_s - seizure.start_s for seizure in seizures),
        "duration_s": sum(recording.duration_s for recording in recordings),
        "sfreqs": sorted({file["sfreq"] for file in files}),
        "channels": dict(channels),
        "ignored_labels": dict(ignored_labels),
        "identical": identical,
        "problems": dataset.unreadable + group_file_problems(dataset.problems) + _problems(recordings, identical),
        "files": files,
    }


def _patients_table(files: list[dict[str, Any]]) -> str:
    """Return a table with a row for each patient. Of many, those with seizures or without labels come first."""
    by_patient = defaultdict(list)
    for file in files:
        by_patient[file["patient"] or "(unknown)"].append(file)
    rows = []
    for patient, its_files in by_patient.items():
        length = format_hours(sum(file["duration_s"] for file in its_files) / 3600)
        seizures = sum(len(file["seizures"] or []) for file in its_files)
        continued = sum(bool(file["continues"]) for file in its_files)  # these seizures begin in the file before
        unlabelled = sum(file["seizures"] is None for file in its_files)
        rows.append((patient, len(its_files), length, seizures - continued, unlabelled))
    header = ("patient", "recordings", "length", "seizures", "unlabelled")
    if len(rows) > _MOST_PATIENTS:
        rows.sort(key=lambda row: not any(row[-2:]))
    shown = first_few(rows, _MOST_PATIENTS)
    more = f"\nand {len(rows) - len(shown)} more; --verbose lists all" if len(shown) < len(rows) else ""
    return format_table(header, shown) + more


def _some(names: Sequence[str], most: int) -> str:
    return join_some(names, len(first_few(names, most)))


def format_inspection(found: dict[str, Any]) -> str:
    """Return the result of `inspect` for the terminal, with the problems that fit. `--verbose` gives all."""
    counts = [format_count(found["patients"], "patient")] if found["patients"] else []
    counts.append(f"{format_count(found['recordings'], 'recording')} on {format_count(found['timelines'], 'timeline')}")
    counts.append(format_hours(found["duration_s"] / 3600))
    counts.append(f"{format_count(found['seizures'], 'seizure')} ({found['seizure_s']:,.0f} s)")
    rates = _some([f"{rate:g}" for rate in found["sfreqs"]], 4)
    lines = [
        f"{found['layout']}: {', '.join(counts)}",
        f"Patients: {found['patients_from']}",
        f"Usable channels: {_some(list(found['channels']), 4) or 'none'}, at {rates} Hz",
        "",
        _patients_table(found["files"]),
        "",
    ]
    if found["ignored_labels"]:
        labels = [f"{label!r} x{count}" for label, count in found["ignored_labels"].items()]
        lines.append(f"Labels not counted as seizures: {_some(labels, 4)}")

    n_unreadable = found["unreadable"]  # these come first, with a line each
    problems = group_file_problems(found["problems"][:n_unreadable]) + found["problems"][n_unreadable:]
    shown = list(first_few(problems, _MOST_PROBLEMS))
    while len(shown) > 1 and len(" ".join([*lines, *shown]).split()) > _MOST_WORDS and not is_verbose():
        shown.pop()
    lines.append(f"Problems: {len(problems) or 'none'}")
    if len(shown) < len(problems):
        lines[-1] += "; --verbose lists all"
    return "\n".join([*lines, *(f"  - {problem}" for problem in shown)])
