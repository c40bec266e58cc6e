"""Every setting, with its default. `docs/configuration.md` explains them."""

import math
import re
from contextlib import suppress
from enum import Flag, auto
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, field_validator, model_validator

from ictal.core.plugins import PluginName, as_plugin_name

CONFIG_FORMAT = 5
_AUTO_RATES = (128, 256)
_AUTO_STEP_S = 5


class Marker(Flag):
    """What a config key changes, and where its value may be shown. A marker on a section holds for all its keys.

    A key without a marker changes the result: a run is not continued with another value. It is also stored in the
    model card and logged as a hyperparameter.
    """

    NO_EFFECT = auto()
    """Changes how fast or where the work is done, but never its result. This overrules the section's markers."""
    IN_DATA_DIGEST = auto()
    """Changes the result only through the recordings and their labels, which a run compares by their hash."""
    WINDOWS = auto()
    """Changes the windows that a network is given, so a `Classifier` and its `DataModule` must agree on it."""
    IMAGES = auto()
    """Changes the cached images, which are computed again for another value."""
    SCORES = auto()
    """Changes what a score means, so a stored model's threshold does not carry over to another value."""
    PRIVATE = auto()
    """May name patients or the user's files, so it is left out of the model card."""
    MACHINE = auto()
    """Describes the machine and may hold a password, so it is in neither the model card nor a logger."""


def _listed(value: Any) -> Any:
    """Lets one name, or `a,b`, stand for a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [value] if isinstance(value, int | float) else value


def _parts_listed(value: Any) -> Any:
    """Lets one object stand for a list of them too."""
    value = _listed(value)
    return value if isinstance(value, list | tuple) else [value]


def _paths(value: Any) -> Any:
    """Lets a `Path` stand for its text."""
    if isinstance(value, list | tuple):
        return [_paths(own) for own in value]
    return str(value) if isinstance(value, Path) else value


def _paired(value: Any) -> Any:
    """Lets `a=1,b=2` stand for a mapping."""
    if not isinstance(value, str) or "=" not in value:
        return value
    pairs = (part.partition("=") for part in value.split(","))
    return {name.strip(): own.strip() for name, _, own in pairs}


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Names = Annotated[list[str], BeforeValidator(_listed)]
Span = Annotated[tuple[NonNegative | None, Positive | None], BeforeValidator(_listed)]
Part = Annotated[Any, PlainValidator(as_plugin_name, json_schema_input_type=str)]  # a `PluginName`
Options = dict[str, Any]
TRANSFORM_NAMES = ("sst", "stft", "cwt", "rstft")
NETWORKS = ("modified_resnet50", "resnet50", "alexnet", "vgg16", "squeezenet", "cnn1d")
Memory = Literal["long", "short"]
Smoothing = Literal["causal", "centred"]
SplitName = Literal["auto", "pid", "pip", "pcd", "pcp", "recordings", "time", "quarter", "seizure"]


class Section(BaseModel):
    """A group of keys. docs/configuration.md explains each; an unknown one is refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("name", mode="before", check_fields=False)
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        return name.lower() if isinstance(name, str) else name

    @classmethod
    def keys_marked(cls, markers: Marker) -> dict[str, Any]:
        """Return the keys that have any of `markers`, nested as `include` and `exclude` of `model_dump` take them."""
        keys: dict[str, Any] = {}
        for name, field in cls.model_fields.items():
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Section):
                    keys[name] = kind.keys_marked(markers)
            for note in field.metadata:
                if isinstance(note, Marker) and note & markers:
                    keys[name] = True
                    break
                if isinstance(note, dict):  # the markers of single entries of a mapping
                    keys[name] = {entry: True for entry, marker in note.items() if marker & markers}
        return {name: selected for name, selected in keys.items() if selected}


class DataConfig(Section):
    """Which recordings are used, and how their labels and units are read."""

    table: Annotated[str | list[str] | None, BeforeValidator(_paths), Marker.IN_DATA_DIGEST, Marker.PRIVATE] = None
    seizure_labels: Names = []
    end_labels: Names = []
    other_labels: Names = []
    seizure_free: bool = False
    use_detections: bool = False
    expert: Literal["consensus", "majority", "any", "A", "B", "C"] = "consensus"
    clock: Literal["auto", "wall", "elapsed"] = "auto"
    unit: Literal["nV", "uV", "mV", "V"] | None = None
    gain: Annotated[Positive | dict[str, Positive] | None, BeforeValidator(_paired)] = None
    rename: Annotated[dict[str, Annotated[str, Field(min_length=1)]], BeforeValidator(_paired)] = {}
    epoch_s: Positive = 30
    patients_from: Annotated[Literal["auto", "table", "name", "folder", "header"], Marker.IN_DATA_DIGEST] = "auto"
    patients: Annotated[Names, Marker.PRIVATE] = []
    exclude: Annotated[Names, Marker.PRIVATE] = []
    skip_bad: bool = False
    each_alone: Annotated[bool, Marker.IN_DATA_DIGEST] = False

    @property
    def tables(self) -> list[Path]:
        """In their order. Commas part several, unless they are in a file's name."""
        names = self.table or []
        if isinstance(names, str):
            names = [names] if Path(names).expanduser().exists() else _listed(names)
        return [Path(name).expanduser() for name in names]

    @field_validator("expert", mode="before")
    @classmethod
    def _expert_in_any_case(cls, name: Any) -> Any:
        if not isinstance(name, str):
            return name
        return name.upper() if len(name) == 1 else name.lower()


class SignalConfig(Section):
    """The montage, rate and filters that every recording is brought to."""

    sfreq: Annotated[float, Field(ge=8, le=20000), Marker.WINDOWS] = 256
    channels: Literal["bipolar", "referential", "any"] | Annotated[Names, Field(min_length=1)] = "bipolar"
    min_channels: Count = 4
    notch: Annotated[list[Positive], BeforeValidator(_listed), Marker.WINDOWS] = []
    notch_width: Annotated[Positive, Marker.WINDOWS] = 2
    bandpass: Annotated[Span | None, Marker.WINDOWS] = None

    @model_validator(mode="after")
    def _below_nyquist(self) -> Self:
        low, high = self.bandpass or (None, None)
        highest = max([*self.notch, low or 0, high or 0])
        is_reversed = low and high and low >= high
        if highest >= self.sfreq / 2 or is_reversed:
            raise ValueError(f"filter edges must rise and stay below half the rate, {self.sfreq / 2:g} Hz")
        return self


class WindowsConfig(Section):
    """How the signal is cut into windows."""

    length_s: Annotated[Positive, Marker.WINDOWS, Marker.SCORES] = 5
    step_s: Annotated[Positive | None, Marker.WINDOWS, Marker.SCORES] = None
    train_shifts: Count = 1
    score_tail: bool = True
    memory: Memory = "long"

    @model_validator(mode="before")
    @classmethod
    def _auto_step(cls, values: Any) -> Any:
        """`step_s: auto` is 5 s, or the length of a shorter window."""
        if not isinstance(values, dict) or values.get("step_s") != "auto":
            return values
        length_s = cls.model_validate(values | {"step_s": None}).length_s
        return values | {"step_s": min(_AUTO_STEP_S, length_s)}


class TaskConfig(Section):
    """What a window's class is."""

    name: Annotated[Literal["detection", "prediction", "label", "sleep"], Marker.WINDOWS, Marker.SCORES] = "detection"
    min_overlap: Annotated[float, Field(gt=0, le=1)] = 0.5
    preictal_s: Positive = 1800
    horizon_s: NonNegative = 300
    postictal_s: NonNegative = 1800
    interictal_gap_s: NonNegative = 14400
    before_onset_s: Annotated[tuple[NonNegative, Positive], BeforeValidator(_listed)] | None = None
    sample_s: dict[str, Positive] = {}
    column: str = "class"
    classes: dict[str, Names] = {}


class SplitConfig(Section):
    """Who trains, who validates and who is tested."""

    name: SplitName = "auto"
    folds: Annotated[int, Field(ge=2)] | None = None
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.2
    refit: bool = False
    inner_folds: Annotated[int, Field(ge=2)] = 3
    seed: Annotated[int, Field(ge=0)] | None = None
    shuffle_labels: bool = False


class TransformConfig(Section):
    """The planes of a channel's image, and their grid of frequency and time."""

    name: Any = "sst"  # one of `TRANSFORM_NAMES`, or a `PluginName`
    options: Options = {}
    engine: Annotated[Literal["auto", "torch", "ssqueezepy"], Marker.NO_EFFECT] = "auto"
    fmin: NonNegative = 0
    fmax: Positive = 64
    n_freqs: Annotated[int, Field(ge=2)] = 128
    n_frames: Annotated[int, Field(ge=2)] = 128
    freq_scale: Literal["linear", "log"] = "linear"
    taper: Literal["hann", "hamming", "gaussian"] = "hann"
    taper_s: Positive | None = None
    oversampling: Count = 2
    with_stft: bool = False
    short_taper_s: Positive | None = None
    with_coupling: bool = False
    with_baseline: Annotated[bool, Marker.WINDOWS] = False
    pole: Annotated[float, Field(gt=-1, lt=1)] = 0.3

    @field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        if isinstance(name, str) and name.lower() in TRANSFORM_NAMES:
            return name.lower()
        if isinstance(name, str) and not re.search("[:.]", name):
            raise ValueError(f"'{name}' is not one of {', '.join(TRANSFORM_NAMES)} or module:Class")
        return as_plugin_name(name)

    @property
    def is_own(self) -> bool:
        return self.name not in TRANSFORM_NAMES

    @property
    def planes(self) -> list[str]:
        """What each channel's image holds, in order."""
        extra = {"stft": self.with_stft, "short stft": self.short_taper_s, "coupling": self.with_coupling}
        extra |= {"change": self.with_baseline, "has baseline": self.with_baseline}
        return [self.name, *(name for name, is_wanted in extra.items() if is_wanted)]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.planes), self.n_freqs, self.n_frames


class ImageConfig(Section):
    """How the channels' images become a network's input."""

    pooling: Literal["planes", "per_channel"] = "planes"
    floor: Annotated[Positive, Marker.IMAGES] = 0.1
    scaling: Literal["absolute", "relative"] = "absolute"


class AugmentConfig(Section):
    """Random changes to the training windows."""

    gain: NonNegative = 0
    tilt: NonNegative = 0
    ripple: NonNegative = 0
    channel_dropout: Annotated[float, Field(ge=0, lt=1)] = 0
    # The rest change the signal itself.
    channels: Annotated[tuple[Count, Count], BeforeValidator(_listed)] | None = None
    amplitude: NonNegative = 0
    filters: NonNegative = 0
    stretch: Annotated[float, Field(ge=0, le=0.5)] = 0
    mix: Share = 0
    artefacts: Share = 0
    rhythms: Share = 0
    shorten: Share = 0
    onsets: Share = 0
    textbook: Share = 0
    sleep: Share = 0
    past_gain: Share = 0  # changes only the baseline
    extra: Part | None = None
    extra_options: Options = {}

    @property
    def changes_signal(self) -> bool:
        changes = (self.amplitude, self.filters, self.stretch, self.mix, self.artefacts, self.rhythms, self.shorten)
        return bool(self.channels or self.onsets or self.textbook or self.sleep or self.extra) or any(changes)


class ModelConfig(Section):
    """The network, and the weights that it starts from."""

    name: Any = "modified_resnet50"  # text, or for somebody's own a `PluginName`
    input: Annotated[Literal["images", "waveform"], Marker.WINDOWS, Marker.SCORES] = "images"
    options: dict[str, Any] = {}
    pretrained: Annotated[bool | str, Marker.PRIVATE] = False
    repeats: Annotated[tuple[Count, Count, Count, Count], BeforeValidator(_listed)] = (2, 3, 5, 2)
    encoder: Annotated[list[Count], BeforeValidator(_listed)] = []
    init: Annotated[str | None, Marker.PRIVATE] = None
    # Only a stored model has these.
    amplitude_head: Annotated[NonNegative, Marker.SCORES] = 0
    coupling_head: Annotated[Share, Marker.SCORES] = 0

    @field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        if not isinstance(name, str) or ":" in name:
            return as_plugin_name(name)
        if name.lower() in NETWORKS:
            return name.lower()
        if not re.fullmatch(r"timm/[\w.-]+|braindecode/\w+", name):
            raise ValueError(
                f"'{name}' is not one of {', '.join(NETWORKS)}, timm/NAME, braindecode/NAME or module:Class"
            )
        return name

    @model_validator(mode="after")
    def _braindecode_takes_waveforms(self) -> Self:
        if self.name.startswith("braindecode/"):
            self.input = "waveform"
        return self

    @property
    def has_heads(self) -> bool:
        return bool(self.amplitude_head or self.coupling_head)

    @property
    def names_code(self) -> bool:
        """Whether building the network means importing somebody's module."""
        return ":" in self.name


class TrainConfig(Section):
    """The optimiser, the length of training, and how windows are drawn."""

    epochs: Count = 10
    steps_per_epoch: Count | Literal["auto"] | None = None
    batch_size: Annotated[int, Field(ge=2)] | Literal["auto"] = "auto"
    learning_rate: Positive = 1e-3
    weight_decay: NonNegative = 0
    schedule: Literal["constant", "one_cycle"] = "one_cycle"
    balance: Literal["none", "classes", "patients", "sources"] = "classes"
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0
    keep: Literal["last", "best"] = "last"
    workers: Annotated[Annotated[int, Field(ge=0)] | None, Marker.NO_EFFECT] = None
    compile: Annotated[bool, Marker.NO_EFFECT] = False
    # A user's own parts.
    loss: Part | None = None
    loss_options: Options = {}
    optimizer: Part | None = None
    optimizer_options: Options = {}
    scheduler: Part | None = None
    scheduler_options: Options = {}
    callbacks: Annotated[list[Part], BeforeValidator(_parts_listed)] = []
    callback_options: dict[str, Options] = {}
    module: Part | None = None


class FeaturesConfig(Section):
    """A feature method: a decomposition, its measures, and a classifier."""

    decomposition: str = "none"
    options: dict[str, Any] = {}
    measures: Annotated[Names, Field(min_length=1)] = ["variance"]
    components: Names = []
    scale: Literal["none", "unit_range"] = "none"
    mean_channel: bool = False
    pool: Literal["none", "mean", "stats"] = "stats"
    select_imfs: Count | None = None
    eliminate_to: Count | None = None
    classifier: str | None = "boosted_trees"
    classifier_options: dict[str, Any] = {}
    max_train_windows: Count = 50_000
    breakdown: bool = False


class DecisionConfig(Section):
    """From scores to events."""

    threshold: Share | None = None
    false_alarms_per_day: Positive | None = None
    time_in_warning: Annotated[float, Field(gt=0, lt=1)] | None = None
    criterion: Literal["auto", "balanced_accuracy", "event_f1"] = "auto"
    calibrate: bool = True
    prior_patients: NonNegative = 0
    recent_level: Share = 0
    smoothing: Annotated[list[Count], BeforeValidator(_listed), Field(min_length=1)] = [1]
    smoother: Smoothing = "causal"
    merge_gap_s: NonNegative = 10
    min_duration_s: NonNegative = 0

    @model_validator(mode="after")
    def _centred(self) -> Self:
        if self.smoother == "centred" and any(width % 2 == 0 for width in self.smoothing):
            raise ValueError("the smoother is centred, so the widths of smoothing must be odd")
        return self


class AlarmConfig(Section):
    """From a prediction's windows to its alarms."""

    rule: Literal["firing_power", "block"] = "firing_power"
    windows: Count = 60
    share: Annotated[float, Field(gt=0, le=1)] = 0.7
    occurrence_s: Positive | None = None
    silence_s: NonNegative | None = None


class CacheConfig(Section):
    """Where prepared arrays are kept, and of which kind."""

    dir: str | None = None
    store: Literal["auto", "images", "signals"] = "auto"
    max_gb: Positive = 50


class Config(Section):
    """One recipe: the parts picked along the path from files to a report."""

    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    data: DataConfig = DataConfig()
    signal: SignalConfig = SignalConfig()
    windows: WindowsConfig = WindowsConfig()
    task: TaskConfig = TaskConfig()
    split: SplitConfig = SplitConfig()
    transform: Annotated[TransformConfig, Marker.IMAGES, Marker.SCORES] = TransformConfig()
    image: Annotated[ImageConfig, Marker.SCORES] = ImageConfig()
    augment: AugmentConfig = AugmentConfig()
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    trainer: Annotated[Options, Marker.MACHINE, {"devices": Marker.NO_EFFECT, "logger": Marker.NO_EFFECT}] = {}
    features: FeaturesConfig | None = None
    decision: DecisionConfig = DecisionConfig()
    alarms: AlarmConfig = AlarmConfig()
    cache: Annotated[CacheConfig, Marker.NO_EFFECT, Marker.MACHINE] = CacheConfig()

    def by_dotted_key(self, only: Marker | None = None, without: Marker | None = None) -> dict[str, Any]:
        """Return the settings in JSON's types, under keys such as `train.epochs`.

        Args:
            only: Keep the keys that have one of these markers, except those that are marked `NO_EFFECT`.
            without: Leave out the keys that have one of these markers.
        """
        include = None
        without = without or Marker(0)
        if only:
            include = self.keys_marked(only)
            without |= Marker.NO_EFFECT
        values: dict[str, Any] = {}
        for name, section in self.model_dump(mode="json", include=include, exclude=self.keys_marked(without)).items():
            if isinstance(section, dict):
                values |= {f"{name}.{key}": value for key, value in section.items()}
            else:
                values[name] = section
        return values

    def plugins(self) -> list[tuple[str, PluginName]]:
        """Return every plug-in that the config names, each with its dotted key."""
        plugins = []
        for section_name, section in self:
            if not isinstance(section, Section):
                continue
            for name, value in section:
                items = value if isinstance(value, list) else [value]
                plugins += [(f"{section_name}.{name}", item) for item in items if isinstance(item, PluginName)]
        return plugins

    def mark_plugins(self, is_stored: bool) -> None:
        """Record whether a stored file names the plug-ins, or the user does. Only the user's may be imported."""
        for key in dict(self.plugins()):
            section_name, _, name = key.partition(".")
            section = getattr(self, section_name)
            value = getattr(section, name)
            if isinstance(value, list):
                setattr(section, name, [plugin.as_stored(is_stored) for plugin in value])
            else:
                setattr(section, name, value.as_stored(is_stored))

    @property
    def uses_network(self) -> bool:
        return self.features is None or self.features.classifier is None

    @property
    def uses_waveform(self) -> bool:
        return self.features is None and self.model.input == "waveform"

    @property
    def uses_images(self) -> bool:
        return self.features is None and self.model.input == "images"

    @property
    def n_times(self) -> int:
        """Samples in a window."""
        return round(self.windows.length_s * self.signal.sfreq)

    @property
    def baseline_bins(self) -> int:
        """How many frequencies a channel's baseline has, from 0 Hz in steps of 1 Hz; 0 without a baseline."""
        if not self.uses_images or not self.transform.with_baseline:
            return 0
        return min(math.ceil(self.transform.fmax), round(self.signal.sfreq) // 2) + 1

    @property
    def uses_encoder(self) -> bool:
        """Whether channels meet after a shared encoder, rather than as pooled planes."""
        model = self.model
        is_plain = self.image.pooling == "planes" and not model.has_heads
        return bool(model.encoder) and model.name == "modified_resnet50" and is_plain

    @model_validator(mode="before")
    @classmethod
    def _auto_rate(cls, values: Any) -> Any:
        """`signal.sfreq: auto` is the lower rate, unless the band or a filter needs the higher."""
        signal = values.get("signal") if isinstance(values, dict) else None
        if not isinstance(signal, dict) or signal.get("sfreq") != "auto":
            return values
        low, high = ({**values, "signal": signal | {"sfreq": rate}} for rate in _AUTO_RATES)
        with suppress(ValueError):
            cls.model_validate(low)
            return low
        return high

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        """Refuse keys that contradict one another."""
        if self.uses_network and (self.model.name == "cnn1d") != (self.features is not None):
            raise ValueError("model cnn1d takes features, and features without a classifier need model cnn1d")
        has_no_hub = self.model.pretrained is True and self.model.name == "modified_resnet50"
        if has_no_hub or (self.model.pretrained and self.model.name == "cnn1d"):
            raise ValueError(f"there are no ImageNet weights for {self.model.name}; give a file, or set model.name")
        if self.decision.time_in_warning and self.task.name != "prediction":
            raise ValueError("decision.time_in_warning is a predictor's budget; set decision.false_alarms_per_day")
        if self.transform.options and not self.transform.is_own:
            raise ValueError(f"transform.options are for a transform of your own, and {self.transform.name} takes none")
        for key, name in self.plugins():
            is_unused = not self.uses_network or (key == "transform.name" and not self.uses_images)
            if is_unused or (key == "augment.extra" and self.features):
                raise ValueError(f"this recipe would never use {key} {name}; leave it out, or extend detection")
        watches_validation = self.train.keep == "best" or re.search("val(idation)?_(loss|roc|bal)", str(self.trainer))
        if self.split.refit and watches_validation:
            raise ValueError("split.refit trains without validation, so nothing can watch it; set split.refit false")
        if self.windows.length_s * self.signal.sfreq < 8:
            raise ValueError("a window must hold at least 8 samples; raise windows.length_s")
        if (self.windows.step_s or self.windows.length_s) * self.signal.sfreq < self.windows.train_shifts:
            raise ValueError("windows would be less than a sample apart; raise windows.step_s")
        if self.uses_images and not self.transform.fmin < self.transform.fmax <= self.signal.sfreq / 2:
            raise ValueError("transform.fmax must be above transform.fmin and at most half of signal.sfreq")
        return self
