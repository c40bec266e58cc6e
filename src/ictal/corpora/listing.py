"""The files of a folder."""

import os
from pathlib import Path

from ictal.base.files import natural_key

_BUNDLES = (".mff", ".mefd")  # formats that are folders


def absolute(path: Path) -> Path:
    """Links keep their own names."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def list_files(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Linked folders are followed once."""
    found = []
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        is_run_of_ours = Path(folder) != root and {"data.json", "config.yaml"} <= set(names)
        if real in seen or is_run_of_ours:
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith(_BUNDLES)]
        visible = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        subfolders[:] = sorted(set(visible) - set(bundles))
        found += [Path(folder, name) for name in names + bundles if not name.startswith((".", "~$"))]
    return sorted(found, key=natural_key)
