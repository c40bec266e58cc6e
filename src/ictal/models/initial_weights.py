"""The stored model that a training starts from, `model.init`, and whether that makes it a fine-tuning."""

import copy
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from torch import nn

from ictal.config.loading import load_config
from ictal.config.schema import Config, Marker
from ictal.inference.decision import BY_EXPORT, INHERITED, Decision
from ictal.models.card import STARTER, ModelCard, Provenance
from ictal.models.checkpoints import read_weights
from ictal.models.weights import Weights, as_classifier
from ictal.tasks import task_of
from ictal.utils.errors import IctalError
from ictal.utils.files import file_stamp, shipped_path
from ictal.utils.terminal import log

_MAY_BE_NEW = ("model.network.head.", "model.planes.")


def find_weights(source: str) -> Path:
    """Return the file that `source` means: `starter`, a run folder, a checkpoint or an ONNX file."""
    path = shipped_path("checkpoints") / STARTER if source == "starter" else Path(source)
    if path.is_dir():
        return min(path.glob("folds/*/model.ckpt"), default=path / "model.ckpt")
    return path


@lru_cache(maxsize=1)
def _read_once(path: Path, stamp: str) -> tuple[Weights, ModelCard]:
    return read_weights(path)


def _read(source: str) -> tuple[Weights, ModelCard]:
    path = find_weights(source)
    return _read_once(path, str(file_stamp(path)) if path.is_file() else "")


@dataclass(frozen=True)
class InitialModel:
    """The stored model that a training starts from.

    The training is a fine-tuning if a detector whose threshold was chosen for a target false-alarm rate goes on as a
    detector of the same images. All that keeps its false alarms low then applies: a penalty on rising background
    scores, frozen BatchNorm statistics, the patients' own background, and the stored threshold. Otherwise the stored
    weights are only a better start.
    """

    source: str
    weights: Weights
    card: ModelCard
    is_fine_tuning: bool

    def copy_weights_to(self, model: nn.Module) -> None:
        """Copy the stored weights into `model`. A last layer for other classes starts afresh."""
        given = self.weights
        if self.card.config.model.amplitude_head:  # which puts the network one level deeper
            given = {name.replace("network.network.", "network.", 1): given[name] for name in given}
        fitting = {}
        for name, ours in as_classifier(model).state_dict().items():
            theirs = given.get(name)
            if not ours.is_floating_point():
                continue
            if theirs is not None and theirs.shape == ours.shape:
                fitting[name] = theirs
            elif not name.startswith(_MAY_BE_NEW) and (theirs is None or theirs.shape[1:] != ours.shape[1:]):
                raise IctalError(
                    f"model.init: {self.source} is another network. Use the config that it was trained with."
                )
        as_classifier(model).load_state_dict(fitting, strict=False)

    def frozen_like(self, model: nn.Module) -> nn.Module:
        """Return a frozen copy of `model` with the stored weights, which a resumed training no longer has."""
        initial = copy.deepcopy(model)
        self.copy_weights_to(initial)
        return initial.eval().requires_grad_(False)


def _what_is_scored(config: Config) -> dict[str, object]:
    """Return the settings that a threshold depends on, with the step's default filled in."""
    return config.by_dotted_key(only=Marker.SCORES) | {"windows.step_s": Decision.unfitted(config).step_s}


def initial_model(config: Config) -> InitialModel | None:
    """Return the model that `model.init` names, or None. Its file is read only once."""
    if not config.model.init:
        return None
    weights, card = _read(config.model.init)
    had_target_rate = bool(card.decision.false_alarms_per_day) or card.decision.chosen_by in (INHERITED, BY_EXPORT)
    is_same = _what_is_scored(card.config) == _what_is_scored(config)
    return InitialModel(
        config.model.init, weights, card, had_target_rate and is_same and task_of(config).target_is_seizure
    )


def model_to_fine_tune(config: Config) -> InitialModel | None:
    """Return the initial model if training from it is a fine-tuning, and else None."""
    initial = initial_model(config)
    return initial if initial and initial.is_fine_tuning else None


def inherited_provenance(config: Config) -> Provenance:
    """Return the patients behind the weights that `config` starts from and their threshold, as far as a card tells."""
    provenance = Provenance()
    if initial := initial_model(config):
        provenance.inherit(initial.card.provenance)
    if isinstance(config.model.pretrained, str) and config.model.pretrained.endswith(".ckpt"):
        try:
            provenance.inherit(_read(config.model.pretrained)[1].provenance)
        except IctalError:
            log.debug("%s has no card", config.model.pretrained)
    return provenance


def fitted_to_init(config: Config) -> Config:
    """Return `config`, with the initial model's windows and images if its network was built for other planes."""
    if not config.model.init or config.features:
        return config
    theirs = _read(config.model.init)[1].config
    if theirs.baseline_bins:  # its weights and its threshold are used to its own rule
        config = load_config(config, {"windows.memory": theirs.windows.memory})
    same_network = (theirs.model.name, theirs.model.repeats) == (config.model.name, config.model.repeats)
    same_planes = theirs.transform.planes[1:] == config.transform.planes[1:]
    same_input = same_planes and theirs.uses_encoder == config.uses_encoder
    if config.uses_encoder and theirs.model.encoder != config.model.encoder:
        same_input = False
    if same_input or not same_network or theirs.features:
        return config
    log.info(
        "%s was trained on other image planes than the config's, so the model's planes are used", config.model.init
    )
    settings = theirs.model_dump(include={"transform": True, "image": True, "windows": {"length_s", "step_s"}})
    settings["model.encoder"] = theirs.model.encoder if theirs.uses_encoder else []
    return load_config(config, settings | {"signal.sfreq": max(config.signal.sfreq, theirs.signal.sfreq)})


def keep_statistics(model: nn.Module) -> None:
    """Freeze BatchNorm's statistics, which would take a few patients' EEG for the usual and move every other score."""
    for layer in model.modules():
        if isinstance(layer, nn.modules.batchnorm._NormBase):
            layer.eval()
