"""`help()` on every public name gives its arguments, what it returns and an example that runs."""

import doctest
import inspect
import re

import lightning
import mne
import numpy as np
import pytest
import torch

import ictal

METHODS = {
    "Classifier": ["choose_threshold", "forward_features", "load_from_checkpoint"],
    "Detector": ["run", "stream"],
    "Recording": ["from_array", "from_mne"],
    "Run": ["load_model"],
}
PUBLIC = {name: getattr(ictal, name) for name in ictal.__all__ if name not in ("__version__", "transforms")}
PUBLIC |= {f"transforms.{name}": getattr(ictal.transforms, name) for name in ictal.transforms.__all__}
PUBLIC |= {f"{owner}.{name}": getattr(PUBLIC[owner], name) for owner, names in METHODS.items() for name in names}


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "Returns:" in text and ">>> " in text
    if name not in ("IctalError", "Recording"):  # neither is made from its arguments
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^    ([\w, ]+):", text.partition("Args:")[2])))
        assert set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= set(described)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, workplace):
    names = {"ictal": ictal, "lightning": lightning, "mne": mne, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    for line in example.examples:
        line.options[doctest.ELLIPSIS] = True
        line.want = line.want or "..."  # Lightning and MNE print as they work
    assert not doctest.DocTestRunner().run(example).failed
