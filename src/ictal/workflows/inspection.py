"""`ictal inspect`: what a file or a data set holds, and what is wrong in it."""

from collections import Counter
from typing import Any

from ictal.base.errors import IctalError, some
from ictal.base.terminal import format_hours, format_share, format_table, progress
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.corpora.dataset import Data, load_dataset, select_patients
from ictal.corpora.related import find_copies
from ictal.formats.source import INTRACRANIAL
from ictal.recordings.montage import Montage, montage_of, montage_problems
from ictal.recordings.problems import grouped, note
from ictal.recordings.recording import Recording
from ictal.recordings.screening import Verdict
from ictal.recordings.timeline import has_known_times
from ictal.windows.cutting import Cutter

_MOST_PATIENTS = 30
_CHECKED_WINDOW_S = 10.0
INSPECT_FORMAT = 1


def _check_signals(recording: Recording, montage: Montage) -> None:
    """Read it all, at its own rate, and note what a model would not be given."""
    signal = SignalConfig.model_construct(sfreq=montage.sfreq, channels=list(montage.found))
    cutter = Cutter(recording, signal, WindowsConfig(length_s=_CHECKED_WINDOW_S, score_tail=True))
    try:
        verdicts = Counter(cutter.verdicts(cutter.grid().positions))
    except IctalError as error:
        note(recording, str(error).removeprefix(f"{recording.where}: "))
        return
    for verdict, count in sorted(verdicts.items()):
        if verdict != Verdict.USABLE:
            note(recording, f"{format_share(count / verdicts.total())} cannot be scored: {Verdict(verdict).cause}")


def _describe(recording: Recording, signal: SignalConfig, check_signals: bool) -> dict[str, Any]:
    montage = montage_of(recording, signal.channels)
    if montage.found:
        for problem in montage_problems(recording, montage):
            note(recording, problem)
    else:
        is_intracranial = INTRACRANIAL in map(recording.kind_of, range(len(recording.ch_names)))
        signals = "the intracranial contacts " if is_intracranial else ""
        note(recording, f"no usable channel for this montage among {signals}{some(recording.ch_names, 12)}")
    if len(recording.source.segments) > 1:
        lost = recording.duration_s - recording.recorded_s
        note(recording, f"{len(recording.source.segments) - 1} gaps ({lost:g} s in all); no window spans one")
    if check_signals and montage.found:
        _check_signals(recording, montage)
    return {
        "name": recording.name,
        "patient": recording.patient,
        "start": recording.start.isoformat() if recording.start else None,
        "duration_s": recording.duration_s,
        "recorded_s": recording.recorded_s,
        "sfreq": montage.sfreq or montage_of(recording, "any").sfreq or max(recording.sfreqs),
        "signals": recording.ch_names,
        "channels": montage.found,
        "seizures": None if recording.seizures is None else [list(s[:2]) for s in recording.seizures],
        "continues": recording.continues.name if recording.continues else None,
    }


def inspect(
    data: Data, *, check_signals: bool = False, config: ConfigLike | None = None, overrides: Overrides = None
) -> dict[str, Any]:
    """Show what a file or a data set holds, and what is wrong in it.

    Args:
        data: A path, a `Recording`, or a list of either.
        check_signals: Read all samples too, to find wrong units and what cannot be scored.
        config: Check against this config's channels and labels.
        overrides: Config values by dotted key.

    Returns:
        What `ictal inspect --json` prints: counts, `channels`, `problems`, and each of the `files`.

    Example:
        >>> ictal.inspect("my-eeg")["problems"]
        []
    """
    settings = load_config(config or {}, overrides)
    dataset = load_dataset(data, settings.data)
    if not dataset.recordings:
        raise IctalError(dataset.unreadable[0] if dataset.unreadable else "There is no recording to inspect.")
    recordings = select_patients(dataset.recordings, settings.data)
    files = [_describe(r, settings.signal, check_signals) for r in progress(recordings, "inspecting", delay=2)]
    problems = dataset.unreadable + dataset.problems
    problems += [f"{recording.name}: {problem}" for recording in recordings for problem in recording.problems]
    identical = [[recordings[index].name for index in group] for group in find_copies(recordings)]
    problems += [f"identical recordings, copies of one another: {' = '.join(names)}" for names in identical]
    patients = list(dict.fromkeys(recording.patient for recording in recordings if recording.patient))
    untimed = [p for p in patients if not has_known_times([r for r in recordings if r.patient == p])]
    if untimed:
        problems.append(f"start times are missing or overlap for {some(untimed)}: files are not placed in time")
    unlabelled = [r.name for r in recordings if r.seizures is None and not (r.stages or r.attributes or r.has_doubts)]
    if unlabelled:
        problems.append(f"no annotation, so unlabelled rather than seizure-free: {some(unlabelled)}")
    seizures = [seizure for recording in recordings for seizure in recording.seizures or []]
    return {
        "format_version": INSPECT_FORMAT,
        "layout": ", ".join(dict.fromkeys(dataset.layouts)),
        "patients": len(patients),
        "recordings": len(recordings),
        "unlabelled": sum(recording.seizures is None for recording in recordings),
        "unreadable": len(dataset.unreadable),
        "seizures": len(seizures) - sum(recording.continues is not None for recording in recordings),
        "seizure_s": sum(seizure.end_s - seizure.start_s for seizure in seizures),
        "duration_s": sum(recording.duration_s for recording in recordings),
        "sfreqs": sorted({file["sfreq"] for file in files}),
        "channels": dict(Counter(name for file in files for name in file["channels"])),
        "ignored_labels": dict(Counter(label for r in recordings for label in r.ignored_labels)),
        "identical": identical,
        "problems": problems,
        "files": files,
    }


def _problem_lines(found: dict[str, Any]) -> list[str]:
    """What many files share is said once. Those about labels stay apart, as each needs its own mending."""
    names = {file["name"] for file in found["files"]}
    lines, shared = [], []
    for problem in found["problems"]:
        name, _, own = problem.partition(": ")
        if name in names and "seizure" not in own and "unlabelled" not in own:
            shared.append((name, own))
        else:
            lines.append(problem)
    return lines + grouped(shared)


def format_inspection(found: dict[str, Any]) -> str:
    by_patient: dict[str, list[dict[str, Any]]] = {}
    for file in found["files"]:
        by_patient.setdefault(file["patient"] or "(unknown)", []).append(file)
    rows = [
        (
            patient,
            len(files),
            format_hours(sum(file["duration_s"] for file in files) / 3600),
            sum(len(file["seizures"] or []) - bool(file["continues"]) for file in files),
            sum(file["seizures"] is None for file in files),
        )
        for patient, files in by_patient.items()
    ]
    if len(rows) > _MOST_PATIENTS:  # those with seizures or without labels tell most
        rows.sort(key=lambda row: not (row[3] or row[4]))
    hidden = len(rows) - _MOST_PATIENTS
    lines = [
        f"Layout: {found['layout']}",
        f"{found['patients']} patients, {found['recordings']} recordings, {found['duration_s'] / 3600:.2f} hours "
        f"({found['duration_s']:,.1f} s), {found['seizures']} seizures ({found['seizure_s']:,.0f} s)",
        f"Rates: {', '.join(f'{rate:g}' for rate in found['sfreqs'])} Hz",
        f"Usable channels: {some(found['channels'], 32) or 'none'}",
        "",
        format_table(("patient", "recordings", "length", "seizures", "unlabelled"), rows[:_MOST_PATIENTS]),
        *([f"and {hidden} more; --json lists every file"] if hidden > 0 else []),
        "",
    ]
    if found["ignored_labels"]:
        counts = (f"{label!r} x{count}" for label, count in found["ignored_labels"].items())
        lines.append(f"Labels not counted as seizures: {some(counts, 30)}")
    lines.append(f"Problems: {len(found['problems']) or 'none'}")
    return "\n".join([*lines, *(f"  - {problem}" for problem in _problem_lines(found))])
