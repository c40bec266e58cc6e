import inspect
import re

from helpers import ROOT

import ictal


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty, default=p.empty) for p in parameters]))[1:-1]


def test_the_docs_list_every_public_name_with_its_arguments():
    documented = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    assert set(ictal.__all__) == {*documented, "Recording", "IctalError", "__version__", "transforms"}
    assert {name: arguments(getattr(ictal, name)) for name in documented} == documented


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == ictal.__version__
