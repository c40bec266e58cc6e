"""Load a `Config` from a shipped name, a YAML file or a mapping, with overrides on top."""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from ictal.config.plugins import PluginName
from ictal.config.schema import CONFIG_FORMAT, NETWORKS, Config, FeaturesConfig
from ictal.config.upgrade import upgrade
from ictal.utils.errors import IctalError, import_extra, suggest_name
from ictal.utils.files import PathLike, read_text, shipped_path

ConfigLike = Config | PathLike | Mapping[str, Any]
Overrides = Mapping[str, Any] | None
_OUR_RECIPES = ("detection", "prediction", "fine-tuning", "bandpower", "demo", "study", "sleep-network")
_SPLITS_WITH_OWN_TESTS = ("pcd", "pcp", "time", "quarter", "seizure")
_SHORTHANDS = {
    "split": "split.name",
    "transform": "transform.name",
    "model": "model.name",
    "task": "task.name",
    "folds": "split.folds",
}


def full_key(key: str) -> str:
    """Return the dotted key that a shorthand such as `model` stands for, or else `key` itself."""
    return _SHORTHANDS.get(key, key)


def _timm_knows(name: str) -> bool:
    return bool(find_spec("timm")) and import_extra("timm", "timm").is_model(name)


def _full_network_name(name: str, where: object) -> str:
    """Return a network's name as a built-in name, `timm/NAME`, `braindecode/NAME` or `module:Class`.

    The module that the name points to is not imported. `where` names the config in an error message.
    """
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
        f"{where}: model.name is '{name}', which is not a network of ictal, of timm or of an installed module. "
        f"{suggest_name(name, NETWORKS)} Write a braindecode network as braindecode/NAME, and a custom one as "
        f"module:Class; "
        'timm networks need: pip install ".[timm]"'
    )


class _YamlLoader(yaml.SafeLoader):
    """A safe YAML loader that reads 1e-3 as a number, keeps 010 as text, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def integer(self, node: Any) -> Any:
        if re.fullmatch(r"0\d+|.*:.*", node.value):  # YAML would read these in base 8 and base 60
            return node.value
        return self.construct_yaml_int(node)


_YamlLoader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")
_YamlLoader.add_constructor("tag:yaml.org,2002:int", _YamlLoader.integer)


def parse_yaml(text: str, where: object) -> Any:
    """Parse YAML from `where`. Tabs and non-breaking spaces, which editors and web pages leave, count as spaces."""
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(2), text.replace("\xa0", " "))
    try:
        return yaml.load(text.replace("\t", " "), _YamlLoader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or error
        raise IctalError(f"{where}{line}: is not valid YAML ({cause}). Correct it.") from error


def shipped_configs() -> list[str]:
    """Return the names of the configs that come with ictal."""
    return sorted(path.stem for path in shipped_path("configs").glob("*.yaml"))


def _copied(value: Any) -> Any:
    """Copy nested lists and mappings, so that merging leaves the caller's alone. Other objects are not copied."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _merge(into: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Set `values`, whose keys may be dotted, in the nested settings `into`. A section is merged key by key."""
    for key, value in values.items():
        dotted = str(key)
        if not isinstance(value, Mapping):
            dotted = full_key(dotted)
        elif dotted in Config.model_fields:
            _merge(into, {f"{dotted}.{name}": item for name, item in value.items()})
            continue
        *parents, last = dotted.split(".")
        section = into
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[last] = _copied(value)


def _read(
    source: PathLike, folder: Path, extended_by: tuple[Path, ...] = (), version: int = CONFIG_FORMAT
) -> dict[str, Any]:
    """Return the nested settings of a file or a shipped config, on top of those of the config that it `extends`.

    Args:
        source: A path, or the name of a shipped config.
        folder: The folder that a relative path starts from.
        extended_by: The files that led to this one, for finding a loop.
        version: The format version if the file states none, which is that of the file that extends it.
    """
    path = folder / Path(source).expanduser()
    recipe = ""
    if str(source).lower() in shipped_configs() and not path.is_file():
        recipe = str(source).lower()
        path = shipped_path("configs") / f"{recipe}.yaml"
    if not path.is_file():
        hint = suggest_name(str(source), shipped_configs())
        if hint.startswith("Choose"):
            published = [name for name in shipped_configs() if name not in _OUR_RECIPES]
            hint = f"Our recipes are {', '.join(_OUR_RECIPES)}. The published methods are {', '.join(published)}."
        raise IctalError(f"{source}: is neither a file nor a shipped config. {hint}")
    if path.resolve() in extended_by:
        raise IctalError(f"{path}: extends itself. Remove the loop.")
    content = parse_yaml(read_text(path, 2**24), path)
    if not isinstance(content, dict):
        raise IctalError(f"{path}: should hold 'key: value' lines. Start from a shipped config.")
    version = content.pop("format_version", version)
    is_stored = content.pop("run", None) is not None  # a run's config.yaml has this entry, and is a config too
    nested: dict[str, Any] = {}
    for key, value in content.items():
        is_empty_section = value is None and key != "features"  # `features: null` turns them off
        if not is_empty_section:
            _merge(nested, {key: value})
    nested = upgrade(nested, version, path, recipe)
    parent = nested.pop("extends", None)
    values = _read(str(parent), path.parent, (*extended_by, path.resolve()), version) if parent else {}
    _merge(values, nested)
    if is_stored:
        stored = _validate(values, f"Config {path}")
        stored.mark_plugins(is_stored=True)
        for key in dict(stored.plugins()):
            section, _, field = key.partition(".")
            values[section][field] = getattr(getattr(stored, section), field)
    return values


def config_keys() -> list[str]:
    """Return the names of all sections, and all dotted keys."""
    return list(Config.model_fields | Config(features=FeaturesConfig()).by_dotted_key())


def _hint_for_unknown(key: str) -> str:
    """Suggest a key of the same name in another section, or else the closest key in the same section."""
    section, _, name = key.rpartition(".")
    neighbours = []
    for known in config_keys():
        known_section, _, known_name = known.rpartition(".")
        if known_name == name:
            return f"Did you mean '{known}'?"
        if known_section == section:
            neighbours.append(known)
    return suggest_name(key, neighbours)


def _explain(error: ValidationError) -> str:
    """Describe the first of pydantic's errors in one sentence."""
    first = error.errors()[0]
    key = ".".join(map(str, first["loc"][:2]))
    if first["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {_hint_for_unknown(key)}"
    cause = first["msg"].removeprefix("Value error, ")
    if first["type"] != "value_error":
        return f"{key} is {first['input']!r}. {cause}."
    return f"{key}: {cause}." if key else f"{cause}."


def _validate(values: dict[str, Any], where: str) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise IctalError(f"{where}: {_explain(error)}") from None


def _replace_named_sets(values: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Take the test patients out of a config's `values` if the `overrides` ask for another split."""
    nested: dict[str, Any] = {}
    _merge(nested, overrides)
    asked = nested.get("split") or {}
    asks_for_folds = asked.get("folds") or asked.get("name") in _SPLITS_WITH_OWN_TESTS
    if asks_for_folds and (asked.get("test_patients") or asked.get("name") == "official"):
        raise IctalError(
            "Named test patients and --split official give one test set, so they take no --folds and no other --split. "
            "Drop one."
        )
    split = values.get("split")
    if not isinstance(split, dict) or not (asked.get("folds") or asked.get("name")):
        return
    if split.get("name") != "official":
        split.pop("test_patients", None)
    elif asked.get("name") != "official":
        for key in ("name", "test_patients", "validation_patients"):
            split.pop(key, None)


def load_stored_config(path: Path) -> Config:
    """Read a run's `config.yaml`, without looking up or importing the plug-ins that it names."""
    return _validate(_read(path, Path()), f"Config {path}")


def load_config(config: ConfigLike = "detection", overrides: Overrides = None) -> Config:
    """Read and validate settings.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or settings that this function returned.
        overrides: Values by dotted key, as in `{"model.name": "vgg16"}`. A custom component may be the object itself.

    Returns:
        The settings, with an attribute for each section, as in `.train.epochs`.

    Example:
        >>> ictal.load_config("detection", {"train.epochs": 2}).train.epochs
        2
    """
    values: dict[str, Any] = {}
    if isinstance(config, Config | Mapping):
        _merge(values, config.model_dump() if isinstance(config, Config) else config)
        where = "Settings"
    else:
        values = _read(config, Path())
        where = f"Config {config}"
        cache_dir = values.get("cache", {}).get("dir") if run_entry_of(config) else None
        if cache_dir and not Path(cache_dir).expanduser().is_dir():  # the run was made on another machine
            del values["cache"]["dir"]
    _replace_named_sets(values, overrides or {})
    _merge(values, overrides or {})
    name = values["model"].get("name") if isinstance(values.get("model"), dict) else None
    if isinstance(name, str) and not isinstance(name, PluginName):
        values["model"]["name"] = _full_network_name(name, where)
    settings = _validate(values, where)
    for key, plugin in settings.plugins():
        if plugin.is_stored and not isinstance(config, Config | Mapping):
            raise IctalError(
                f"{where}: is a run's record, and names the code {plugin}. If you trust it, ask for it with "
                f"--{key} {plugin}."
            )
    return settings


def with_split(overrides: Overrides, split: str | None, folds: int | None) -> dict[str, Any]:
    """Return a copy of `overrides` that also sets `split.name` and `split.folds`, where these are given."""
    values = dict(overrides or {})
    if split is not None:
        values["split.name"] = split
    if folds is not None:
        values["split.folds"] = folds
    return values


def run_entry_of(config: ConfigLike | None) -> dict[str, Any] | None:
    """Return the entry `run` if `config` is the path of a run's `config.yaml`, and else None."""
    if not isinstance(config, str | Path) or not (path := Path(config).expanduser()).is_file():
        return None
    entry = parse_yaml(read_text(path, 2**24), path).get("run")
    return entry if isinstance(entry, dict) else None
