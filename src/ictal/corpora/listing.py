"""The files of a folder."""

import os
import re
from pathlib import Path

_BUNDLES = (".mff", ".mefd")  # formats that are folders


def natural_key(name: object) -> list[tuple[int, int | str]]:
    """Sorts run-2 before run-10."""
    key: list[tuple[int, int | str]] = []
    for part in re.findall(r"[0-9]{1,18}|[^0-9]+", str(name).lower()):
        if part[0] in "0123456789":
            key.append((0, int(part)))
        else:
            key.append((1, part))
    return key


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
