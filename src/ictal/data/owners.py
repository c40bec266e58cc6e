"""Whose each of a user's own files is, from the tables, the files' names, their folders and their headers.

A wrong answer puts one person on both sides of a split. So a patient is known only where each file has one plain ID,
on which all clues agree. Any other answer is a guess, and comes with a doubt that refuses such a split.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ictal.core.errors import some
from ictal.data.people import DESCRIPTION_FILE, distinct_names, identify, loose_form, normal_form
from ictal.data.recording import Recording

# The kinds of clue, the most trusted first.
ORIGINS = {"table": "the table", "name": "file names", "folder": "folders", "header": "EDF+ headers"}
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
_LEVELS_ABOVE = 3  # the root and the folders around it, for data that is a part of one patient's
_NO_VALUE = ("na", "nan", "null", "none", "unknown")  # or somebody's initials
_DIGITS_LOST = re.compile(r"[\d.,]+E\+\d+")  # as a spreadsheet shows a long number
_ANONYMOUS = re.compile(r"|anon.*|unknown|none|na|n/a|patient|subject|test|x+|0+", re.IGNORECASE)

Clues = dict[str, str]  # by kind: the name that it gives one file's patient


@dataclass
class Owners:
    """By each file's path below the root. A file of whom nothing is known is in neither mapping."""

    patients: dict[str, str] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    doubt: str = ""  # why they must not be trusted with a split
    problems: list[str] = field(default_factory=list)


def _person_in(text: str) -> str | None:
    """The person whom a file's or a folder's name begins with, if it is plainly one."""
    if subject := _BIDS.match(text):
        return subject[1]
    if known := _OF_A_CORPUS.match(text):
        return identify("", known[0]).name
    numbered = _NUMBERED_PERSON.match(text)
    return numbered[0] if numbered else None


def _is_wrapper(folder: str) -> bool:
    """Whether its name is a date, or only such words as `training`, perhaps with numbers and letters."""
    words = [word for word in re.findall(r"[^\W\d_]+", folder) if len(word) > 1]
    if not words:
        return bool(_DATE.fullmatch(folder))
    return all(re.fullmatch(_WRAPPER_WORD, word, re.IGNORECASE) for word in words)


def _first_plain_folder(path: str) -> str | None:
    """The one that may be called after a person."""
    for folder in PurePosixPath(path).parent.parts:
        if _person_in(folder) or not _is_wrapper(folder):
            return folder
    return None


def _folder_clue(path: str, above: Sequence[str]) -> str | None:
    """A folder that is plainly a person's: one below the root, or else the nearest of those `above` it."""
    return next(filter(None, map(_person_in, [*PurePosixPath(path).parent.parts, *above])), None)


def _values(clues: Mapping[str, Clues], kind: str) -> dict[str, str]:
    """By file, what one kind of clue says."""
    return {path: own[kind] for path, own in clues.items() if kind in own}


def _spread(names: Mapping[str, str], others: Mapping[str, str]) -> dict[str, list[str]]:
    """Each of `names` whose files go by several of the `others`, with those."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for path in sorted(names.keys() & others.keys()):
        found[normal_form(names[path])].setdefault(normal_form(others[path]), others[path])
    spelling = {normal_form(name): name for name in names.values()}
    return {spelling[name]: list(own.values()) for name, own in found.items() if len(own) > 1}


def _gather(table: Mapping[str, str | None], codes: Mapping[str, str], above: Sequence[str]) -> dict[str, Clues]:
    clues = {}
    for path in table:
        said = {"table": table.get(path), "name": _person_in(PurePosixPath(path).name)}
        said["folder"] = _folder_clue(path, above)
        if not _ANONYMOUS.fullmatch(codes.get(path, "")):
            said["header"] = codes.get(path)
        clues[path] = {kind: name for kind, name in said.items() if name}

    # One code in every header is an anonymiser's, unless nothing else tells the files apart.
    has_one_code = len(set(_values(clues, "header").values())) == 1
    others = {own[kind] for own in clues.values() for kind in own if kind != "header"}
    others.update(filter(None, map(_first_plain_folder, clues)))
    if has_one_code and len(others) > 1:
        for own in clues.values():
            own.pop("header", None)
    return clues


def _name_each(clues: Mapping[str, Clues], owners: Owners) -> None:
    """By a file's best clue. Where another file with that clue has a better one too, both get the better's name."""
    spellings: dict[str, str] = {}
    for kind in ORIGINS:
        values = _values(clues, kind)
        known = {normal_form(values[path]): owners.patients[path] for path in values if path in owners.patients}
        for path, name in values.items():
            if path not in owners.patients:
                owners.patients[path] = known.get(normal_form(name)) or spellings.setdefault(normal_form(name), name)
                owners.origins[path] = ORIGINS[kind]


def _disagreement(clues: Mapping[str, Clues], owners: Owners) -> str:
    """Only a table or a BIDS name may join what other clues tell apart. Nothing may part what they join."""
    for kind, origin in ORIGINS.items():
        values = _values(clues, kind)
        for name, patients in _spread(values, owners.patients).items():
            return f"by {origin}, {name} is one person, but their files are of {some(patients)}"
        for patient, names in _spread(owners.patients, values).items():
            text = f"the files of {patient} are of {some(names)} by {origin}"
            own = [path for path in values if owners.patients[path] == patient]
            if not any("table" in clues[path] or _BIDS.match(PurePosixPath(path).name) for path in own):
                return text
            owners.problems.append(f"{text}; they count as one person")
    return ""


def _two_names_for_one(clues: Mapping[str, Clues], owners: Owners) -> str:
    """Two patients may be one if no kind of clue compares them, or if only a number's spelling differs."""
    kinds: dict[str, set[str]] = defaultdict(set)
    for path, patient in owners.patients.items():
        kinds[patient].update("folder" if kind == "name" else kind for kind in clues[path])
    examples = {frozenset(own): patient for patient, own in kinds.items()}
    for first, patient in examples.items():
        for second, other in examples.items():
            if not first & second:
                return f"{patient} and {other} are named in different ways, so they may be one person"

    by_number: dict[str, str] = {}
    for patient in kinds:
        bare = re.sub(rf"^{_PERSON}(?=\d+$)", "", loose_form(patient))
        if by_number.setdefault(bare, patient) != patient:
            return f"{by_number[bare]} and {patient} may be one person"
        if _DIGITS_LOST.fullmatch(patient):
            return f"a spreadsheet has cut the last digits off the patient {patient}"
        if normal_form(patient) in _NO_VALUE:
            return f"the patient {patient!r} may be a person, or a missing value"
    return ""


def _folders_may_know_better(clues: Mapping[str, Clues], folders: Mapping[str, str], owners: Owners) -> str:
    """`ann/p1.edf` and `bob/p1.edf` may be two people, and several codes in `ann/` her several studies."""
    only_by_header = {path: own["header"] for path, own in clues.items() if set(own) == {"header"}}
    if not _spread(only_by_header, folders):
        for folder, codes in _spread(folders, only_by_header).items():
            return f"the folder {folder} may be one person's, but its headers name {some(codes)}"
    only_by_name = {path: PurePosixPath(path).name for path, own in clues.items() if set(own) == {"name"}}
    for name, places in _spread(only_by_name, folders).items():
        if not _OF_A_CORPUS.match(name) and not _BIDS.match(name):
            return f"{name} is in the folders {some(places)}, which may be different people's"
    for patient, places in _spread(owners.patients, folders).items():
        owners.problems.append(f"{patient} has files in the folders {some(places)}; they count as one person")
    return ""


def _as_told(clues: Mapping[str, Clues], codes: Mapping[str, str], root: str, kind: str) -> Owners:
    """The user vouches for one kind of clue, so any value of it will do."""
    told: dict[str, Clues] = {}
    for path, own in clues.items():
        first_word = re.split(r"[ _.-]", PurePosixPath(path).name)[0]
        anything = {"name": first_word, "folder": _first_plain_folder(path) or root, "header": codes.get(path)}
        if name := own.get(kind) or anything.get(kind):
            told[path] = {kind: name}
    owners = Owners()
    _name_each(told, owners)
    return owners


def find_owners(table: Mapping[str, str | None], codes: Mapping[str, str], root: Path, trusted: str) -> Owners:
    """By each path below `root`, `table` has any patient that a table names, and `codes` that of its header.

    `trusted` is `data.patients_from`.
    """
    clues = _gather(table, codes, root.parts[::-1][:_LEVELS_ABOVE])
    if trusted != "auto":
        return _as_told(clues, codes, root.name, trusted)
    folders = {path: folder for path in clues if (folder := _first_plain_folder(path))}
    owners = Owners()
    _name_each(clues, owners)
    owners.doubt = (
        _disagreement(clues, owners)
        or _two_names_for_one(clues, owners)
        or _folders_may_know_better(clues, folders, owners)
    )

    # A folder alone is no evidence. It only keeps its files on one timeline, and on one side of a validation.
    guessed = {path: folder for path, folder in folders.items() if path not in owners.patients}
    if guessed and not owners.doubt:
        owners.doubt = f"nothing shows that the folders {some(dict.fromkeys(guessed.values()), 3)} are people"
    for path, folder in guessed.items():
        owners.patients[path] = folder
        owners.origins[path] = "folders alone"
    return owners


HOW_TO_NAME = (
    "Write 'ictal inspect DATA --to recordings.csv', fill in its patients, and give it as --data.table; "
    "or say what names them: --data.patients_from folder, name or header"
)


def doubt_about_patients(recordings: Sequence[Recording]) -> str:
    """Why they cannot be split by patient; empty if all their patients are known."""
    doubt = next((recording.patient_doubt for recording in recordings if recording.patient_doubt), "")
    unknown = [recording.name for recording in recordings if not recording.patient]
    return doubt or (f"none is known for {some(unknown, 3)}" if unknown else "")


def describe_patients(recordings: Sequence[Recording]) -> str:
    """A few of them, and where they came from."""
    named = [recording for recording in recordings if recording.patient]
    if not named:
        return "unknown"
    origins = dict.fromkeys(recording.patient_origin or "Python" for recording in named)
    text = f"{some(dict.fromkeys(recording.patient for recording in named), 4)}, from {' and '.join(origins)}"
    if len(named) < len(recordings):
        text += f"; unknown for {len(recordings) - len(named)} of {len(recordings)} recordings"
    if doubt := doubt_about_patients(named):
        text += f"; in doubt, as {doubt}"
    return text


def name_people(recordings: Sequence[Recording]) -> list[str]:
    """Give each person one `patient` name of their own. Returns a problem for namesakes who were told apart."""
    named = [recording for recording in recordings if recording.patient]
    given = [str(recording.patient) for recording in named]
    chosen = distinct_names(given, [recording.person for recording in named])

    people_by_name = defaultdict(set)
    for recording, before, after in zip(named, given, chosen, strict=True):
        recording.patient = after
        if "/" in after:
            people_by_name[before].add(after)
    namesakes = [" and ".join(sorted(people)) for people in people_by_name.values() if len(people) > 1]
    if not namesakes:
        return []
    return [
        f"namesakes in different corpora are taken for different people: {some(namesakes, 3)}. "
        f"If they are the same, give their {DESCRIPTION_FILE} files the same Name"
    ]
