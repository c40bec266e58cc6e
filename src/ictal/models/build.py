"""Building the whole model that a config or a stored card describes."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.models.card import ModelCard
from ictal.models.networks import FeatureCnn, make_network, make_waveform_network
from ictal.models.stored_heads import ModelWithHeads
from ictal.models.weights import load_pretrained_classifier
from ictal.models.window_models import (
    EncoderModel,
    ImageModel,
    PooledModel,
    WaveformModel,
    pooled_shape,
)
from ictal.utils.errors import IctalError


def make_image_model(config: Config, n_classes: int) -> ImageModel:
    """Build a model on images: the ResNet behind its encoder, or any network on planes pooled over channels."""
    model: ImageModel
    if config.uses_encoder:
        model = EncoderModel(config, n_classes)
    else:
        kind = ModelWithHeads if config.model.has_heads else PooledModel
        model = kind(config, n_classes, make_network(config.model, pooled_shape(config), n_classes))
    if config.model.name == "modified_resnet50" and config.model.pretrained:
        load_pretrained_classifier(model, str(config.model.pretrained))
    return model


def with_own_copy_of_network(config: Config) -> Config:
    """Return the config with a copy of any torch module that it holds, so that the caller's weights stay unchanged."""
    given = getattr(config.model.name, "given", None)
    return load_config(config, {"model.name": copy.deepcopy(given)}) if isinstance(given, nn.Module) else config


def trusted_config(card: ModelCard, where: object, given: Mapping[str, Any], trust_code: bool) -> Config:
    """Return a stored card's config, ready to build its model. Code that it names is imported only if trusted.

    `given` holds objects from Python by their keys, which take the place of the code that is named there.
    """
    config = card.config.model_copy(deep=True)
    if trust_code:
        config.mark_plugins(is_stored=False)
    named = dict(config.plugins())
    config = load_config(config, {key: part for key, part in given.items() if key in named and part is not None})
    needed = {"model.name": "network", "transform.name": "transform"}
    if card.has_own_forward:
        needed["train.module"] = "forward pass"
    for key, name in config.plugins():
        if key in needed and name.is_stored and name.given is None:
            other_way = "; in Python you can pass the network itself" if key == "model.name" else ""
            raise IctalError(
                f"{where}: its {needed[key]} is the code {name}, and a stored file never runs code unasked. If you "
                f"trust it, use 'ictal export --trust-code' (trust_code=True){other_way}. The ONNX file needs no code."
            )
    return config


def make_model(config: Config, card: ModelCard) -> nn.Module:
    """Build the model for the card's classes and, where the network depends on them, its channels and features."""
    if config.features:
        return FeatureCnn(len(card.channels), len(card.feature_columns), len(card.classes))
    n_classes = len(card.classes)
    if config.uses_waveform:
        n_chans = len(card.channels)
        return WaveformModel(config, n_classes, n_chans, make_waveform_network(config, card.channels, n_classes))
    return make_image_model(config, n_classes)
