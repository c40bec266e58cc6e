import inspect
import re

from helpers import ROOT

import ictal

# As a5f618d has them. Each earlier release's calls fit these.
RELEASED = {
    "check": "config, data, *, overrides",
    "compare": "config, data, out, *, vary, test_data, models, other_people, trust_code, overrides, overwrite",
    "demo": "out, *, overrides",
    "detect": (
        "source, out, *, model, threshold, false_alarms, scores, annotations, report, "
        "unit, gain, channels, rename, jobs, overwrite"
    ),
    "download": "corpus, to, *, patients, seizures_only, url, connections, dry_run",
    "evaluate": (
        "config, data, out, *, split, folds, fold, test_data, network, model, other_people, "
        "trust_code, dry_run, overrides, overwrite"
    ),
    "export": "run, to, *, images, fold, network, trust_code, overwrite",
    "inspect": "data, *, check_signals, config, overrides",
    "load_config": "config, overrides",
    "prepare": "config, data, *, features_to, overrides, overwrite",
    "read": "data, *, overrides",
    "report": "run",
    "score": "reference, detected, *, overrides",
    "simulate": "to, *, patients, recordings, duration_s, seizures, preictal_s, sfreq, seed",
    "train": "config, data, out, *, init, network, dry_run, overrides, overwrite",
    "tune": "model, data, to, *, false_alarms, trust_code, overrides, overwrite",
    "Classifier": "config, network, *, overrides",
    "DataModule": "config, data, *, split, folds, fold, test_data, overrides",
    "Detector": "model, *, threshold, false_alarms, channels, rename, gain",
    "Run": "path",
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty, default=p.empty) for p in parameters]))[1:-1]


def test_the_docs_list_every_public_name_with_its_arguments():
    documented = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    assert set(ictal.__all__) == {*documented, "Recording", "IctalError", "__version__"}
    assert {name: arguments(getattr(ictal, name)) for name in documented} == documented


def test_released_calls_still_fit():
    for name, released in RELEASED.items():
        positional, _, keywords = (part.replace(",", " ").split() for part in released.partition("*"))
        signature = inspect.signature(getattr(ictal, name))
        bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
        assert bound.arguments == {argument: argument for argument in positional + keywords}
    assert ictal.transforms.__all__ == ["CWT", "RSTFT", "SST", "STFT"]
    assert arguments(ictal.Recording.from_array) == "data, sfreq, ch_names, *, name, patient, seizures"
    assert arguments(ictal.Recording.from_mne) == "raw, *, name, patient, seizures"
