"""Every setting, with its default. `docs/configuration.md` explains them."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, field_validator, model_validator

from ictal.core.parts import PartName, as_part_name

CONFIG_FORMAT = 5
_PART_KEYS: tuple[str, ...] = ("model.name", "transform.name", "augment.extra")
_PART_KEYS += tuple(f"train.{name}" for name in ("loss", "optimizer", "scheduler", "callbacks", "module"))
_AUTO_RATES = (128, 256)
_AUTO_STEP_S = 5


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
Part = Annotated[Any, PlainValidator(as_part_name, json_schema_input_type=str)]  # a `PartName`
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


class DataConfig(Section):
    """Which recordings are used, and how their labels and units are read."""

    table: Annotated[str | list[str] | None, BeforeValidator(_paths)] = None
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
    patients_from: Literal["auto", "table", "name", "folder", "header"] = "auto"
    patients: Names = []
    exclude: Names = []
    skip_bad: bool = False
    each_alone: bool = False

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

    sfreq: Annotated[float, Field(ge=8, le=20000)] = 256
    channels: Literal["bipolar", "referential", "any"] | Annotated[Names, Field(min_length=1)] = "bipolar"
    min_channels: Count = 4
    notch: Annotated[list[Positive], BeforeValidator(_listed)] = []
    notch_width: Positive = 2
    bandpass: Span | None = None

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

    length_s: Positive = 5
    step_s: Positive | None = None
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

    name: Literal["detection", "prediction", "label", "sleep"] = "detection"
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

    name: Any = "sst"  # one of `TRANSFORM_NAMES`, or a `PartName`
    options: Options = {}
    engine: Literal["auto", "torch", "ssqueezepy"] = "auto"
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
    with_baseline: bool = False
    pole: Annotated[float, Field(gt=-1, lt=1)] = 0.3

    @field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        if isinstance(name, str) and name.lower() in TRANSFORM_NAMES:
            return name.lower()
        if isinstance(name, str) and not re.search("[:.]", name):
            raise ValueError(f"'{name}' is not one of {', '.join(TRANSFORM_NAMES)} or module:Class")
        return as_part_name(name)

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
    floor: Positive = 0.1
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

    name: Any = "modified_resnet50"  # text, or for somebody's own a `PartName`
    input: Literal["images", "waveform"] = "images"
    options: dict[str, Any] = {}
    pretrained: bool | str = False
    repeats: Annotated[tuple[Count, Count, Count, Count], BeforeValidator(_listed)] = (2, 3, 5, 2)
    encoder: Annotated[list[Count], BeforeValidator(_listed)] = []
    init: str | None = None
    # Only a stored model has these.
    amplitude_head: NonNegative = 0
    coupling_head: Share = 0

    @field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        if not isinstance(name, str) or ":" in name:
            return as_part_name(name)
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
    workers: Annotated[int, Field(ge=0)] | None = None
    compile: bool = False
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
    transform: TransformConfig = TransformConfig()
    image: ImageConfig = ImageConfig()
    augment: AugmentConfig = AugmentConfig()
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    trainer: dict[str, Any] = {}
    features: FeaturesConfig | None = None
    decision: DecisionConfig = DecisionConfig()
    alarms: AlarmConfig = AlarmConfig()
    cache: CacheConfig = CacheConfig()

    def by_dotted_key(self) -> dict[str, Any]:
        """Every value, in JSON's types."""
        values: dict[str, Any] = {}
        for name, section in self.model_dump(mode="json").items():
            if isinstance(section, dict):
                values |= {f"{name}.{key}": value for key, value in section.items()}
            else:
                values[name] = section
        return values

    def own_parts(self) -> list[tuple[str, PartName]]:
        """The code that it names, each with its key."""
        parts = []
        for key in _PART_KEYS:
            section, _, name = key.partition(".")
            value = getattr(getattr(self, section), name)
            parts += [
                (key, own) for own in (value if isinstance(value, list) else [value]) if isinstance(own, PartName)
            ]
        return parts

    def mark_parts(self, is_stored: bool) -> None:
        """Say of all the code that it names whether a stored file asks for it, or the user."""
        for key in dict(self.own_parts()):
            section, _, name = key.partition(".")
            value = getattr(getattr(self, section), name)
            marked = (
                [own.as_stored(is_stored) for own in value] if isinstance(value, list) else value.as_stored(is_stored)
            )
            setattr(getattr(self, section), name, marked)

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
        for key, name in self.own_parts():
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
