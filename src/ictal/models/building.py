"""The whole model that a config or a stored card describes."""

from torch import nn

from ictal.base.errors import IctalError
from ictal.config.schema import Config
from ictal.decisions.card import ModelCard
from ictal.models.classifier import EncodedClassifier, ImageClassifier, PooledClassifier, pooled_shape
from ictal.models.feature_cnn import FeatureCnn
from ictal.models.heads import HeadedClassifier
from ictal.models.networks import NetworkLike, make_network, make_waveform_network
from ictal.models.waveform import WaveformClassifier


def make_classifier(config: Config, n_classes: int, network: NetworkLike | None = None) -> ImageClassifier:
    """A model on images: behind the encoder, or on planes that are pooled over channels."""
    if config.uses_encoder:
        return EncodedClassifier(config, n_classes)
    kind = HeadedClassifier if config.model.amplitude_head or config.model.coupling_head else PooledClassifier
    return kind(config, n_classes, make_network(config.model, pooled_shape(config), n_classes, network))


def require_trust(card: ModelCard, where: object, network: NetworkLike | None, trust_code: bool) -> None:
    """Code that a stored file names is imported only on the user's word."""
    if card.config.model.names_code and network is None and not trust_code:
        raise IctalError(
            f"{where}: its network is the code {card.config.model.name}, and a stored file never runs code unasked. "
            "If you trust it, pass --trust-code (trust_code=True); in Python you can pass the network itself."
        )


def make_model(config: Config, card: ModelCard, network: NetworkLike | None = None) -> nn.Module:
    """For the card's classes and, where the network depends on them, its channels and feature columns."""
    if config.features:
        return FeatureCnn(len(card.channels), len(card.feature_columns), len(card.classes))
    given = network if config.model.names_code else None
    n_classes = len(card.classes)
    if config.uses_waveform:
        n_chans = len(card.channels)
        return WaveformClassifier(config, n_classes, n_chans, make_waveform_network(config, n_chans, n_classes, given))
    return make_classifier(config, n_classes, given)
