"""Reads patient IDs for `data.patients_from`, and tells the user whose patient is unknown and how to supply it.

A patient is known from a corpus's layout, from a table, or from the source that the user names in `data.patients_from`.
Nothing is inferred, because a wrong ID puts one person in both the training set and the test set. The sources that the
user has not named only make a suggestion.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from ictal.data.patients import DESCRIPTION_FILE, distinct_patient_names, identify_person, normalise_patient_id
from ictal.data.recording import Recording
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_count

# The values of `data.patients_from` that read an ID off each file, with the words for them in messages.
PATIENT_SOURCES = {"folder": "folders", "header": "EDF+ headers", "name": "file names"}
_NUMBERED = r"(?:patient|pat|pt|p|subject|subj|sub|participant|case|control|infant)[ _-]?\d+(?![^\W_])"
_PLAIN_ID = re.compile(rf"(?:sub-)?((?:chb|PN)\d\d(?!\d)|(?!sub-){_NUMBERED})|sub-([^\W_]+)", re.IGNORECASE)
# Folders that sort files by something else than the person.
_WRAPPER_WORD = (
    r"train(ing)?|test(ing)?|val(id(ation)?)?|dev|eval(uation)?|hold|out|fold|split|set|part|batch|group|class|cohort|"
    r"(non?)?(seizures?|sz|ictal)|(pre|post|inter)(ictal)?|non?|free|with(out)?|background|(ab)?normal|healthy|"
    r"controls|patients|subjects|cases|epilep(sy|tic)|positive|negative|focal|generali[sz]ed|sleep|awake|"
    r"data(set)?s?|eegs?|edfs?|raw|files?|recordings?|records?|exports?|downloads?|archive|backup|copy|new|old|all|"
    r"(pre)?processed|clean(ed)?|(un)?label+ed|site|hospital|cent(re|er)|ward|clinic|"
    r"(mon|tues|wednes|thurs|fri|satur|sun)?day|night|week|month|year|ses(sion)?|visit|run"
)
_DATE = re.compile(r"(19|20)\d\d([ _.-]?[01]\d([ _.-]?[0-3]\d)?)?")
_PROJECT = re.compile(r"\D*(19|20)\d\d[_-]\d")  # a year and a running number, as in P2024-17
_LEVELS_ABOVE = 3
_ANONYMOUS = re.compile(r"anon.*|unknown|none|na|n/a|patient|subject|test|x+|0+", re.IGNORECASE)


def _plain_id(name: str) -> str | None:
    """Return the ID that a file's or a folder's name begins with, such as `P01` or the `ann` of `sub-ann`."""
    match = _PLAIN_ID.match(name)
    return identify_person("", match[1] or match[2]).name if match else None


def _is_wrapper(folder: str) -> bool:
    """Return whether a folder's name is a date, or only words such as `training` with numbers or single letters."""
    words = [word for word in re.findall(r"[^\W\d_]+", folder) if len(word) > 1]
    if not words:
        return bool(_DATE.fullmatch(folder))
    return all(re.fullmatch(_WRAPPER_WORD, word, re.IGNORECASE) for word in words)


def _folder_id(folders: Sequence[str]) -> str | None:
    """Return the first plain ID among `folders`, or else the first folder that is no wrapper."""
    ids = [*map(_plain_id, folders), *(folder for folder in folders if not _is_wrapper(folder))]
    return next(filter(None, ids), None)


def _ids_below(top: Path, paths: Sequence[Path]) -> list[str | None]:
    return [_folder_id(path.relative_to(top).parent.parts) for path in paths]


def _is_project(folder: Path, paths: Sequence[Path]) -> bool:
    """Return whether a folder is numbered like a project, holds all `paths`, and has patients' folders below it."""
    holds_all = _PROJECT.match(folder.name) and all(path.is_relative_to(folder) for path in paths)
    return bool(holds_all) and any(_ids_below(folder, paths))


def ids_by_source(paths: Sequence[Path], codes: Sequence[str], top: Path, chosen: str) -> dict[str, list[str | None]]:
    """Return the patient ID that each of `PATIENT_SOURCES` gives each file, or None where it gives none.

    `paths` are absolute and lie below `top`. `codes` are the patient fields of the files' headers, and `chosen` is the
    value of `data.patients_from`.
    """
    project = next((folder for folder in paths[0].parents if _is_project(folder, paths)), Path(top.anchor))
    top = project if project.is_relative_to(top) else top
    folders = _ids_below(top, paths)
    if not any(folders):  # `top` may be one patient's folder, or lie inside it
        around = next(filter(None, map(_plain_id, top.relative_to(project).parts[::-1][:_LEVELS_ABOVE])), None)
        folders = [around or (top.name if chosen == "folder" else None)] * len(paths)
    return {
        "folder": folders,
        "header": [code if code and not _ANONYMOUS.fullmatch(code) else None for code in codes],
        "name": [_plain_id(path.name) or re.split(r"[ _.-]", path.name)[0] for path in paths],
    }


def with_table_names(
    ids: Sequence[str | None], corpora: Sequence[str], in_table: Sequence[str | None]
) -> list[str | None]:
    """Return each file's patient: its name `in_table`, or else the name of the other files with its entry in `ids`.

    Where a table gives those other files several names, the patient is unknown. Each argument has an entry per file.
    """
    keys = [name and (corpus, normalise_patient_id(name)) for corpus, name in zip(corpora, ids, strict=True)]
    spellings: dict[object, str | None] = dict(zip(reversed(keys), reversed(ids), strict=True))
    names: dict[object, dict[str, str]] = defaultdict(dict)
    for key, name in zip(keys, in_table, strict=True):
        if key and name:
            names[key][normalise_patient_id(name)] = name
    for group, found in names.items():
        spellings[group] = found.popitem()[1] if len(found) == 1 else None
    return [name or spellings[key] for key, name in zip(keys, in_table, strict=True)]


def _files_per_patient(recordings: Sequence[Recording], source: str) -> Counter[str]:
    return Counter(filter(None, (recording.possible_patients.get(source) for recording in recordings)))


def suggest_source(recordings: Sequence[Recording]) -> str | None:
    """Return the value of `data.patients_from` that most likely suits `recordings`, whose patients are unknown.

    The best source joins some files but not all, reads IDs rather than any word, and finds the most patients.
    """
    merits = {}
    for source in PATIENT_SOURCES:
        counts = _files_per_patient(recordings, source)
        reads_ids = source != "name" or all(_plain_id(Path(recording.name).name) for recording in recordings)
        if counts and (reads_ids or len(counts) > 1):
            merits[source] = (1 < len(counts) < counts.total(), reads_ids, counts.total(), len(counts))
    return max(merits, key=merits.__getitem__, default=None)


def describe_grouping(recordings: Sequence[Recording], source: str) -> str:
    """Say how `source` would group `recordings`, as in "2 patients: ann (3 files), bob (2)"."""
    counts = _files_per_patient(recordings, source)
    groups = [f"{name} ({n if at else format_count(n, 'file')})" for at, (name, n) in enumerate(counts.items())]
    text = f"{format_count(len(counts), 'patient')}: {join_some(groups)}"
    if n_unnamed := len(recordings) - counts.total():
        text += f", and none for {format_count(n_unnamed, 'file')}"
    return text


def how_to_name_patients(recordings: Sequence[Recording]) -> str:
    """Return the sentences that tell the user how to supply the patients that `recordings` lack."""
    unknown = [recording for recording in recordings if not recording.patient]
    by_table = "write 'ictal inspect DATA --to recordings.csv', fill in its patients, and give it as --data.table"
    if source := suggest_source(unknown):
        grouping = describe_grouping(unknown, source)
        return f"--data.patients_from {source} gives {grouping}. Pass that if it is right; otherwise {by_table}"
    return f"To name them, {by_table}"


def doubt_about_patients(recordings: Sequence[Recording]) -> str:
    """Return why `recordings` cannot be split by patient, or "" if all their patients are known."""
    unknown = [recording.name for recording in recordings if not recording.patient]
    return f"none is known for {join_some(unknown, 3)}" if unknown else ""


def describe_patients(recordings: Sequence[Recording]) -> str:
    """Summarise the patients for the user: a few IDs, where the IDs came from, and how many recordings have none."""
    named = [recording for recording in recordings if recording.patient]
    if not named:
        return "unknown"
    origins = dict.fromkeys(recording.patient_origin or "Python" for recording in named)
    text = f"{join_some(dict.fromkeys(recording.patient for recording in named), 4)}, from {' and '.join(origins)}"
    if len(named) < len(recordings):
        text += f"; unknown for {len(recordings) - len(named)} of {len(recordings)} recordings"
    return text


def assign_distinct_patient_names(recordings: Sequence[Recording]) -> list[str]:
    """Set `patient` so that names and persons correspond one to one. Return a warning if namesakes were separated."""
    named = [recording for recording in recordings if recording.patient]
    given = [str(recording.patient) for recording in named]
    chosen = distinct_patient_names(given, [recording.person for recording in named])

    people_by_name = defaultdict(set)
    for recording, before, after in zip(named, given, chosen, strict=True):
        recording.patient = after
        if "/" in after:
            people_by_name[before].add(after)
    namesakes = [" and ".join(sorted(people)) for people in people_by_name.values() if len(people) > 1]
    if not namesakes:
        return []
    return [
        f"patients with the same ID in different corpora are treated as different subjects: {join_some(namesakes, 3)}. "
        f"If they are the same, give their {DESCRIPTION_FILE} files the same Name"
    ]
