"""The files of a folder."""

import os
import re
from pathlib import Path

_BUNDLES = (".mff", ".mefd")  # formats that are folders


def natural_key(name: object) -> list[tuple[int, int | str]]:
    """Sorts run-2 before run-10."""
    parts = re.findall(r"[0-9]{1,18}|[^0-9]+", str(name).lower())
    return [(0, int(part)) if part[0] in "0123456789" else (1, part) for part in parts]


def list_files(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Linked folders are followed once."""
    found, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        if real in seen or (Path(folder) != root and {"data.json", "config.yaml"} <= set(names)):  # or a run of ours
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith(_BUNDLES)]
        subfolders[:] = sorted(n for n in subfolders if not n.startswith((".", "__MACOSX")) and n not in bundles)
        found += [Path(folder, name) for name in names + bundles if not name.startswith((".", "~$"))]
    return sorted(found, key=natural_key)
