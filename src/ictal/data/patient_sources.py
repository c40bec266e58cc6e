"""Infers the patient of each file that is in no known corpus, and describes how certain the patients are.

The clues are the user's tables, file names, folder names and EDF+ headers. A wrong answer puts one person in both the
training set and the test set. So a patient counts as known only if each file has one plain ID on which all clues agree.
Any other answer is a guess, and comes with a doubt that makes a split by patient fail.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ictal.data.patients import (
    DESCRIPTION_FILE,
    distinct_patient_names,
    identify_person,
    loose_patient_id,
    normalise_patient_id,
)
from ictal.data.recording import Recording
from ictal.utils.errors import join_some

# The kinds of clue, the most trusted first.
PATIENT_SOURCES = {"table": "the table", "name": "file names", "folder": "folders", "header": "EDF+ headers"}
_PERSON = r"(?:patient|pat|pt|p|subject|subj|sub|participant)"
_BIDS = re.compile(r"sub-([^_.]+)")
_OF_A_CORPUS = re.compile(r"(chb\d\d)(?!\d)|(PN\d\d)(?!\d)|([a-z]{8}|\d{8})(?=_s\d{3}_t\d{3})", re.IGNORECASE)
_NUMBERED_PERSON = re.compile(rf"(?:{_PERSON}|case|control|infant)[ _-]?\d+(?![^\W_])", re.IGNORECASE)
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
_LEVELS_ABOVE = 3  # folder names are also read this far up, as the root may lie inside a patient's folder
_NO_VALUE = ("na", "nan", "null", "none", "unknown")  # these may also be somebody's initials
_DIGITS_LOST = re.compile(r"[\d.,]+E\+\d+")  # as a spreadsheet shows a long number
_ANONYMOUS = re.compile(r"|anon.*|unknown|none|na|n/a|patient|subject|test|x+|0+", re.IGNORECASE)

Clues = dict[str, str]  # one file's patient ID according to each kind of clue


@dataclass
class InferredPatients:
    """Each file's patient and the source of that ID, by path below the root. Files without a clue are left out."""

    patients: dict[str, str] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    doubt: str = ""  # why the patients are too uncertain for a split by patient
    problems: list[str] = field(default_factory=list)


def _person_in(text: str) -> str | None:
    """Return the patient ID that a file's or a folder's name plainly begins with, if any."""
    if subject := _BIDS.match(text):
        return subject[1]
    if known := _OF_A_CORPUS.match(text):
        return identify_person("", known[0]).name
    numbered = _NUMBERED_PERSON.match(text)
    return numbered[0] if numbered else None


def _is_wrapper(folder: str) -> bool:
    """Return whether a folder's name is a date, or only words such as `training` with numbers or single letters."""
    words = [word for word in re.findall(r"[^\W\d_]+", folder) if len(word) > 1]
    if not words:
        return bool(_DATE.fullmatch(folder))
    return all(re.fullmatch(_WRAPPER_WORD, word, re.IGNORECASE) for word in words)


def _first_plain_folder(path: str) -> str | None:
    """Return the outermost folder of `path` that may be named after a person."""
    for folder in PurePosixPath(path).parent.parts:
        if _person_in(folder) or not _is_wrapper(folder):
            return folder
    return None


def _folder_clue(path: str, above: Sequence[str]) -> str | None:
    """Return the patient ID in a folder's name: below the root, or else in the nearest of the folders `above` it."""
    return next(filter(None, map(_person_in, [*PurePosixPath(path).parent.parts, *above])), None)


def _values(clues: Mapping[str, Clues], kind: str) -> dict[str, str]:
    """Return each file's patient ID according to one kind of clue."""
    return {path: file_clues[kind] for path, file_clues in clues.items() if kind in file_clues}


def _spread(names: Mapping[str, str], others: Mapping[str, str]) -> dict[str, list[str]]:
    """Map each ID in `names` whose files have several IDs in `others` to those IDs. Both arguments are by file."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for path in sorted(names.keys() & others.keys()):
        found[normalise_patient_id(names[path])].setdefault(normalise_patient_id(others[path]), others[path])
    spelling = {normalise_patient_id(name): name for name in names.values()}
    return {spelling[name]: list(spellings.values()) for name, spellings in found.items() if len(spellings) > 1}


def _gather(table: Mapping[str, str | None], codes: Mapping[str, str], above: Sequence[str]) -> dict[str, Clues]:
    """Collect each file's clues, by path."""
    clues = {}
    for path in table:
        ids = {"table": table.get(path), "name": _person_in(PurePosixPath(path).name)}
        ids["folder"] = _folder_clue(path, above)
        if not _ANONYMOUS.fullmatch(codes.get(path, "")):
            ids["header"] = codes.get(path)
        clues[path] = {kind: name for kind, name in ids.items() if name}

    # One code in every header is an anonymiser's, unless nothing else tells the files apart.
    has_one_code = len(set(_values(clues, "header").values())) == 1
    others = {file_clues[kind] for file_clues in clues.values() for kind in file_clues if kind != "header"}
    others.update(filter(None, map(_first_plain_folder, clues)))
    if has_one_code and len(others) > 1:
        for file_clues in clues.values():
            file_clues.pop("header", None)
    return clues


def _name_each(clues: Mapping[str, Clues], inferred: InferredPatients) -> None:
    """Name each file's patient by its best clue. Files that share a weaker clue share the better clue's ID."""
    spellings: dict[str, str] = {}
    for kind in PATIENT_SOURCES:
        values = _values(clues, kind)
        known = {
            normalise_patient_id(values[path]): inferred.patients[path] for path in values if path in inferred.patients
        }
        for path, name in values.items():
            if path not in inferred.patients:
                inferred.patients[path] = known.get(normalise_patient_id(name)) or spellings.setdefault(
                    normalise_patient_id(name), name
                )
                inferred.origins[path] = PATIENT_SOURCES[kind]


def _disagreement(clues: Mapping[str, Clues], inferred: InferredPatients) -> str:
    """Return a doubt if the clues disagree. Only a table or a BIDS name may join IDs that other clues separate."""
    for kind, origin in PATIENT_SOURCES.items():
        values = _values(clues, kind)
        for name, patients in _spread(values, inferred.patients).items():
            return f"by {origin}, {name} is one person, but their files are of {join_some(patients)}"
        for patient, names in _spread(inferred.patients, values).items():
            text = f"the files of {patient} are of {join_some(names)} by {origin}"
            paths = [path for path in values if inferred.patients[path] == patient]
            if not any("table" in clues[path] or _BIDS.match(PurePosixPath(path).name) for path in paths):
                return text
            inferred.problems.append(f"{text}; they count as one person")
    return ""


def _two_names_for_one(clues: Mapping[str, Clues], inferred: InferredPatients) -> str:
    """Return a doubt if two IDs may be one person: no kind of clue compares them, or only their spelling differs."""
    kinds: dict[str, set[str]] = defaultdict(set)
    for path, patient in inferred.patients.items():
        kinds[patient].update("folder" if kind == "name" else kind for kind in clues[path])
    examples = {frozenset(patient_kinds): patient for patient, patient_kinds in kinds.items()}
    for first, patient in examples.items():
        for second, other in examples.items():
            if not first & second:
                return f"{patient} and {other} are named in different ways, so they may be one person"

    by_number: dict[str, str] = {}
    for patient in kinds:
        bare = re.sub(rf"^{_PERSON}(?=\d+$)", "", loose_patient_id(patient))
        if by_number.setdefault(bare, patient) != patient:
            return f"{by_number[bare]} and {patient} may be one person"
        if _DIGITS_LOST.fullmatch(patient):
            return f"a spreadsheet has cut the last digits off the patient {patient}"
        if normalise_patient_id(patient) in _NO_VALUE:
            return f"the patient {patient!r} may be a person, or a missing value"
    return ""


def _folders_may_know_better(clues: Mapping[str, Clues], folders: Mapping[str, str], inferred: InferredPatients) -> str:
    """Return a doubt if the folders contradict the IDs: `ann/p1.edf` and `bob/p1.edf` may be two people."""
    only_by_header = {path: file_clues["header"] for path, file_clues in clues.items() if set(file_clues) == {"header"}}
    if not _spread(only_by_header, folders):
        for folder, codes in _spread(folders, only_by_header).items():
            return f"the folder {folder} may be one person's, but its headers name {join_some(codes)}"
    only_by_name = {path: PurePosixPath(path).name for path, file_clues in clues.items() if set(file_clues) == {"name"}}
    for name, places in _spread(only_by_name, folders).items():
        if not _OF_A_CORPUS.match(name) and not _BIDS.match(name):
            return f"{name} is in the folders {join_some(places)}, which may be different people's"
    for patient, places in _spread(inferred.patients, folders).items():
        inferred.problems.append(f"{patient} has files in the folders {join_some(places)}; they count as one person")
    return ""


def _from_trusted_clue(clues: Mapping[str, Clues], codes: Mapping[str, str], root: str, kind: str) -> InferredPatients:
    """Name the patients by the one kind of clue that the user has chosen, whatever its values look like."""
    told: dict[str, Clues] = {}
    for path, file_clues in clues.items():
        first_word = re.split(r"[ _.-]", PurePosixPath(path).name)[0]
        anything = {"name": first_word, "folder": _first_plain_folder(path) or root, "header": codes.get(path)}
        if name := file_clues.get(kind) or anything.get(kind):
            told[path] = {kind: name}
    inferred = InferredPatients()
    _name_each(told, inferred)
    return inferred


def infer_patients(
    table: Mapping[str, str | None], codes: Mapping[str, str], root: Path, trusted: str
) -> InferredPatients:
    """Infer the patient of each file below `root`.

    `table` has every file's path, with the patient that the user's table gives it or None. `codes` has the patient
    fields of the headers, and `trusted` is the setting `data.patients_from`.
    """
    clues = _gather(table, codes, root.parts[::-1][:_LEVELS_ABOVE])
    if trusted != "auto":
        return _from_trusted_clue(clues, codes, root.name, trusted)
    folders = {path: folder for path in clues if (folder := _first_plain_folder(path))}
    inferred = InferredPatients()
    _name_each(clues, inferred)
    inferred.doubt = (
        _disagreement(clues, inferred)
        or _two_names_for_one(clues, inferred)
        or _folders_may_know_better(clues, folders, inferred)
    )

    # A folder alone is no evidence. It only keeps its files on one timeline, and together in a validation split.
    guessed = {path: folder for path, folder in folders.items() if path not in inferred.patients}
    if guessed and not inferred.doubt:
        inferred.doubt = f"nothing shows that the folders {join_some(dict.fromkeys(guessed.values()), 3)} are people"
    for path, folder in guessed.items():
        inferred.patients[path] = folder
        inferred.origins[path] = "folders alone"
    return inferred


HOW_TO_NAME_PATIENTS = (
    "Write 'ictal inspect DATA --to recordings.csv', fill in its patients, and give it as --data.table; "
    "or say what names them: --data.patients_from folder, name or header"
)


def doubt_about_patients(recordings: Sequence[Recording]) -> str:
    """Return why `recordings` cannot be split by patient, or "" if all their patients are known."""
    doubt = next((recording.patient_doubt for recording in recordings if recording.patient_doubt), "")
    unknown = [recording.name for recording in recordings if not recording.patient]
    return doubt or (f"none is known for {join_some(unknown, 3)}" if unknown else "")


def describe_patients(recordings: Sequence[Recording]) -> str:
    """Summarise the patients for the user: a few IDs, where the IDs came from, and any doubt."""
    named = [recording for recording in recordings if recording.patient]
    if not named:
        return "unknown"
    origins = dict.fromkeys(recording.patient_origin or "Python" for recording in named)
    text = f"{join_some(dict.fromkeys(recording.patient for recording in named), 4)}, from {' and '.join(origins)}"
    if len(named) < len(recordings):
        text += f"; unknown for {len(recordings) - len(named)} of {len(recordings)} recordings"
    if doubt := doubt_about_patients(named):
        text += f"; in doubt, as {doubt}"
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
        f"namesakes in different corpora are taken for different people: {join_some(namesakes, 3)}. "
        f"If they are the same, give their {DESCRIPTION_FILE} files the same Name"
    ]
