"""A plug-in's hash changes with every edit, stays for the same code, and is empty where an edit could go unnoticed."""

import importlib
import os
import subprocess
import sys
import threading
from functools import partial

import pytest
from torch import nn

from ictal.config.plugins import PluginName, plugin_digest

FILES = {
    "my_net": """
import os
from dataclasses import dataclass
import torch
from torch import nn
import my_constants
from my_layers import scaled

DEPTH = int(os.environ.get("DEPTH", 1))
fold = os.environ.get("FOLD")

@dataclass
class Sizes:
    kernel: int = 3

class Net(nn.Module):
    width = os.environ.get("WIDTH")

    def __init__(self, dropout=os.environ.get("DROPOUT")):
        super().__init__()
        self.kinds = {"conv", "norm", "pool", "head"}
        self.layers = nn.Sequential(*[nn.Conv1d(1, 1, Sizes().kernel) for fold in range(DEPTH)])

    @torch.no_grad()
    def forward(self, planes):
        from my_late import SHIFT
        return scaled(planes) + my_constants.OFFSET + SHIFT
""",
    "my_layers": "from functools import cache\n@cache\ndef scaled(planes):\n    return planes * 1\n",
    "my_constants": "OFFSET = 1\n",
    "my_late": "SHIFT = 1\n",
}


def digest_of(*plugins):
    names = [PluginName(plugin) if isinstance(plugin, str) else PluginName.of(plugin) for plugin in plugins]
    return plugin_digest(names[0], [("model.name", name) for name in names])


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the user's files, some of them replaced, and have the next import read them afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    def write_files(**replaced):
        for name, text in (FILES | replaced).items():
            (tmp_path / f"{name}.py").write_text(text)
        forget()

    write_files()
    yield write_files
    forget()


@pytest.mark.parametrize("name", FILES)
def test_an_edit_of_any_file_that_it_uses_is_noticed(name, write):
    before = digest_of("my_net:Net")
    write(**{name: FILES[name].replace("1", "2")})
    assert digest_of("my_net:Net") not in (before, "")
    write()
    assert digest_of("my_net:Net") == before != ""


@pytest.mark.parametrize(
    ("variable", "is_used"), [("DEPTH", True), ("WIDTH", True), ("DROPOUT", True), ("FOLD", False)]
)
def test_a_value_from_outside_the_file_counts_if_it_is_used(variable, is_used, write, monkeypatch):
    before = digest_of("my_net:Net")
    monkeypatch.setenv(variable, "5")
    write()
    assert (digest_of("my_net:Net") != before) == is_used


def test_an_edit_of_an_installed_plugin_is_noticed(write, tmp_path, monkeypatch):
    (tmp_path / "my_layers.py").unlink()
    (tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    digests = set()
    for factor in "12":
        (tmp_path / "site-packages/my_layers.py").write_text(FILES["my_layers"].replace("1", factor))
        digests.add(digest_of("my_layers:scaled"))
        del sys.modules["my_layers"]
    assert len(digests - {""}) == 2


def test_objects_of_one_name_are_told_apart_by_their_state():
    layer = nn.Linear(2, 2)
    plugins = [layer, nn.Linear(2, 2), nn.Dropout(0.1), nn.Dropout(0.2), partial(nn.Linear, 1), partial(nn.Linear, 2)]
    digests = [digest_of(plugin) for plugin in [*plugins, layer, nn.Dropout(0.1)]]
    assert all(digests) and len(set(digests)) == len(plugins)
    assert digest_of(nn.Dropout(0.1), nn.Dropout(0.5)) != digest_of(nn.Dropout(0.2), nn.Dropout(0.5))
    assert digest_of(nn.Dropout(0.5), nn.Dropout(0.1)) != digest_of(nn.Dropout(0.5), nn.Dropout(0.2))


def test_there_is_no_hash_where_an_edit_could_go_unnoticed(write, tmp_path, monkeypatch):
    class Local(nn.Module):
        pass

    notebook = type(sys)("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    exec("class Net: pass", vars(notebook))
    for plugin in (Local, lambda: None, notebook.Net, partial(nn.Linear, threading.Lock())):
        assert digest_of(plugin) == ""

    assert digest_of("my_net:Net")
    (tmp_path / "my_layers.py").write_text(FILES["my_layers"].replace("1", "2"))  # the old code is still running
    assert digest_of("my_net:Net") == ""


@pytest.mark.slow
def test_another_process_gets_the_same_hash(write, tmp_path):
    code = """
import torch, my_net
from ictal.config.plugins import PluginName, plugin_digest
torch.manual_seed(0)
name = PluginName.of(my_net.Net())
print(plugin_digest(name, [("model.name", name)]))
"""
    printed = [
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert printed[0] == printed[1] and printed[0].strip()
