"""Which corpus a file belongs to, and one name for each person across the corpora of a data set."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from ictal.core.errors import IctalError, some
from ictal.core.files import read_text
from ictal.data.people import CHB_MIT, SIENA, TUSZ, distinct_names
from ictal.data.recording import Recording

_DESCRIPTION = "dataset_description.json"
_DEEPEST = 4  # eeg, ses-, sub-, and the data set's own folder
# By their names and DOIs, as the originals and SzCORE's copies give them.
_KNOWN = {
    CHB_MIT: r"chb.?mit|10\.13026/c2k01r",
    SIENA: r"siena.scalp|bids.siena|^siena(.eeg|.clips)?\s*$|10\.13026/5d4a-j060",
    TUSZ: r"\btusz\b|bids.tuh\b|\btuh\b.*seizure",
}
HOW_TO_NAME = (
    "Write 'ictal inspect DATA --to recordings.csv', fill in its patients, and give it as --data.table; "
    "or say what names them: --data.patients_from folder, name or header"
)
_PLACEHOLDERS = ("", "n/a", "[unspecified]", "todo")


def _known_corpus(text: str) -> str:
    """The corpus that a name or a DOI points to; empty if none."""
    for corpus, pattern in _KNOWN.items():
        if re.search(pattern, text, re.IGNORECASE):
            return corpus
    return ""


def _described_corpus(description: Path) -> str:
    """The corpus that a `dataset_description.json` names."""
    try:
        fields = json.loads(read_text(description))
        name = str(fields.get("Name", "")).strip()
        origins = [fields.get(key, "") for key in ("DatasetDOI", "SourceDatasets")]
    except (IctalError, ValueError, AttributeError):  # the recordings can be read without it
        return ""
    known = _known_corpus(name) or _known_corpus(str(origins))
    if known or name.lower() in _PLACEHOLDERS:
        return known
    return name


def corpus_of(folder: Path) -> str:
    """The corpus of the files in `folder`: by the nearest description, else by a folder's name. Empty if unknown."""
    folder = folder.absolute()
    around = list(islice([folder, *folder.parents], _DEEPEST))
    for candidate in around:
        if (candidate / _DESCRIPTION).is_file():
            return _described_corpus(candidate / _DESCRIPTION)
    for candidate in around:
        if candidate.name.startswith("sub-"):
            return _known_corpus(candidate.parent.name)
    return ""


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
        f"If they are the same, give their {_DESCRIPTION} files the same Name"
    ]
