"""The patients who validate and who test, where the config names them or the data has an official split."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ictal.config.schema import SplitConfig
from ictal.data.patients import TUSZ, normalise_patient_id
from ictal.data.recording import Recording
from ictal.datasets.layout import absolute_path
from ictal.datasets.loading import patient_forms
from ictal.utils.errors import IctalError, join_some, suggest_name
from ictal.utils.terminal import log

_TRAINING, _VALIDATION, _TEST = "training", "validation", "test"
_SET_OF_WORD = (
    dict.fromkeys(("train", "training"), _TRAINING)
    | dict.fromkeys(("dev", "val", "valid", "validation"), _VALIDATION)
    | dict.fromkeys(("eval", "test", "testing"), _TEST)
)
_TUSZ_DEPTH = 5  # the set's folder is the fourth above a file in release 2, and the fifth in release 1


class PatientSets(NamedTuple):
    """The names of the validation patients and of the test patients, and of those left out. Everyone else trains."""

    validation: set[str]
    test: set[str]
    left_out: set[str]


def _patient(recording: Recording) -> str:
    return recording.patient or recording.name


def official_set_name(recording: Recording) -> str:
    """Return a recording's value in the column `split`, or else its folder in TUSZ, in lower case; or else ""."""
    if word := recording.attributes.get("split"):
        return word.casefold()
    if recording.corpus != TUSZ or not recording.source.files:
        return ""
    folders = [folder.name.casefold() for folder in absolute_path(recording.source.files[0]).parents[:_TUSZ_DEPTH]]
    return next((folder for folder in folders if folder in _SET_OF_WORD), "")


def _official_sets(recordings: Sequence[Recording], named: set[str]) -> dict[str, str]:
    """Return each patient's set in the data's own split. One value is enough for all of a patient's recordings.

    The `named` patients have a set already, and need no value.
    """
    words: dict[str, set[str]] = defaultdict(set)
    for recording in recordings:
        words[_patient(recording)] |= {official_set_name(recording)} - {""}
    words = {patient: found for patient, found in words.items() if found or patient not in named}
    if without_set := [patient for patient, found in words.items() if not found]:
        raise IctalError(
            f"--split official: the data gives no set for {join_some(without_set)}. Use TUSZ's folders train, dev and "
            "eval, or add a column 'split' to your table or participants.tsv; or name --split.test_patients."
        )
    all_words = set().union(*words.values())
    if unknown := sorted(all_words - _SET_OF_WORD.keys()):
        raise IctalError(f"--split official: the column 'split' holds '{unknown[0]}'. Write train, validation or test.")
    if {"eval", "test"} <= all_words:
        raise IctalError("--split official: both 'eval' and 'test' mean the test set. Write 'validation' for one.")

    sets = {}
    for patient, found in words.items():
        if len({_SET_OF_WORD[word] for word in found}) > 1:
            raise IctalError(
                f"--split official: patient {patient} is in {' and in '.join(sorted(found))}. Keep all of a patient's "
                f"recordings in one set, or pass --data.exclude {patient}."
            )
        sets[patient] = _SET_OF_WORD[min(found)]
    return sets


def _find_patients(key: str, names: Sequence[str], recordings: Sequence[Recording], must_exist: bool) -> set[str]:
    """Return the patients whom the `names` in `split.<key>` stand for, in any spelling that `data.patients` takes."""
    people = {_patient(recording): recording.person for recording in recordings}
    by_form = defaultdict(set)
    for patient, person in people.items():
        for form in patient_forms(patient, person):
            by_form[form].add(patient)
    matches = {name: {name} if name in people else by_form[normalise_patient_id(name)] for name in names}
    if absent := [name for name, patients in matches.items() if not patients]:
        cause = f"split.{key}: the data has no usable, labelled recording of {join_some(absent)}"
        if must_exist:
            hint = suggest_name(absent[0], people)
            raise IctalError(
                f"{cause}. {hint + ' ' if hint.startswith('Did') else ''}Add their files to --data or --test-data, "
                f"check --data.patients and --data.exclude, or correct --split.{key}."
            )
        log.warning("%s", cause)
    return set().union(*matches.values())


def patient_sets(
    recordings: Sequence[Recording], test_data: Collection[Recording], split: SplitConfig, needs_test: bool
) -> PatientSets:
    """Find the validation and the test patients among `recordings`, and refuse a patient who is in two sets.

    Args:
        recordings: All usable recordings.
        test_data: Those that came as `--test-data`. They need no place in an official split.
        split: The section of the config that names patients, or asks for the official split.
        needs_test: Whether the test patients will be tested. If not, they are only kept out of training.
    """
    validation = _find_patients("validation_patients", split.validation_patients, recordings, must_exist=True)
    test = _find_patients("test_patients", split.test_patients, recordings, must_exist=needs_test)
    in_test_data = set(map(_patient, test_data))
    left_out = set()
    if split.name == "official":
        sets = _official_sets([recording for recording in recordings if recording not in test_data], validation | test)
        official_validation = {patient for patient, name in sets.items() if name == _VALIDATION}
        official_test = {patient for patient, name in sets.items() if name == _TEST}
        not_of_test_set = (test & sets.keys()) - official_test - in_test_data
        if misplaced := sorted(not_of_test_set | (validation & official_test)):
            raise IctalError(
                f"--split official: the data has {misplaced[0]} in its {sets[misplaced[0]]} set, and the settings "
                "name them for another. Keep each patient in one set: drop the name, or pass --split pid."
            )
        validation = validation or official_validation
        test = test or official_test
        left_out = (official_validation | official_test) - validation - test - in_test_data
        if left_out:
            log.warning("Left out, as others are named for their official set: %s", join_some(sorted(left_out)))
        if needs_test and not test:
            raise IctalError(
                "--split official: the data has no test set. Add TUSZ's folder eval to --data, or write test in the "
                "column 'split'. 'ictal train --split official' trains without a test."
            )
    if in_both := sorted(validation & (test | in_test_data)):
        raise IctalError(
            f"{join_some(in_both)} would be in both the validation set and the test set. Keep each patient in one set."
        )
    return PatientSets(validation, test, left_out)
