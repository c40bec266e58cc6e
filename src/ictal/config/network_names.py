"""What a user may write for `model.name`, in the one spelling that a run stores."""

import re
from importlib.util import find_spec
from pathlib import Path

from ictal.base.errors import IctalError, import_extra, suggest
from ictal.config.schema import NETWORKS


def _timm_knows(name: str) -> bool:
    return bool(find_spec("timm")) and import_extra("timm", "timm").is_model(name)


def spell_out(name: str, where: object) -> str:
    """One of ours, `timm/NAME`, `braindecode/NAME` or `module:Class`. Nothing that the name points to is imported."""
    name = re.sub(r"^(timm|braindecode):", r"\1/", name)
    if name.lower() in NETWORKS or name.startswith(("timm/", "braindecode/")) or ":" in name:
        return name
    if _timm_knows(name):
        return f"timm/{name}"
    module, _, attribute = name.rpartition(".")
    top = module.split(".")[0]
    if top and (find_spec(top) or Path(top).is_dir() or Path(f"{top}.py").is_file()):
        return f"{module}:{attribute}"
    raise IctalError(
        f"{where}: model.name is '{name}', which is not one of ours, of timm's or of an installed module. "
        f"{suggest(name, NETWORKS)} Write braindecode's as braindecode/NAME, and your own as module:Class; "
        'timm\'s need: pip install ".[timm]"'
    )
