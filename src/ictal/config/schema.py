"""Every config key, with its type, default, markers and description.

To add a key, add a field to its section, and write its description as a string below it. Give it a `Marker` if one
applies. `python docs/refresh_reference.py` then writes its row in `docs/reference.md`.
"""

import math
import re
from contextlib import suppress
from enum import Flag, auto
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, field_validator, model_validator

from ictal.config.plugins import PluginName, as_plugin_name

CONFIG_FORMAT = 6
_AUTO_RATES = (128, 256)
_AUTO_STEP_S = 5


class Marker(Flag):
    """What a config key changes, and where its value may be shown. A marker on a section holds for all its keys.

    A key without a marker changes the result: a run is not continued with another value. It is also stored in the
    model card and logged as a hyperparameter. Markers go into the field's outermost `Annotated`.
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


def _as_list(value: Any) -> Any:
    """Convert a single value, or text such as `a,b`, to a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [value] if isinstance(value, int | float) else value


def _as_plugin_list(value: Any) -> Any:
    """Convert as `_as_list` does, and put a single class or object into a list too."""
    value = _as_list(value)
    return value if isinstance(value, list | tuple) else [value]


def _paths_as_text(value: Any) -> Any:
    """Convert a `Path`, or each one in a list, to text."""
    if isinstance(value, list | tuple):
        return [_paths_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _as_mapping(value: Any) -> Any:
    """Convert text such as `a=1,b=2` to a mapping."""
    if not isinstance(value, str) or "=" not in value:
        return value
    pairs = (part.partition("=") for part in value.split(","))
    return {name.strip(): text.strip() for name, _, text in pairs}


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Paths = Annotated[str | list[str], BeforeValidator(_paths_as_text)]
Band = Annotated[tuple[NonNegative | None, Positive | None], BeforeValidator(_as_list)]
Plugin = Annotated[Any, PlainValidator(as_plugin_name, json_schema_input_type=str)]  # a `PluginName`
Options = dict[str, Any]
TRANSFORM_NAMES = ("sst", "stft", "cwt", "rstft")
BASE_BATCH = 32  # the smallest automatic batch, for which a recipe's learning rate is given
NETWORKS = ("modified_resnet50", "resnet50", "alexnet", "vgg16", "squeezenet", "cnn1d")
Memory = Literal["long", "short"]
Smoothing = Literal["causal", "centred"]
SplitName = Literal["auto", "official", "pid", "pip", "pcd", "pcp", "recordings", "time", "quarter", "seizure"]


class Section(BaseModel):
    """A group of config keys, which refuses unknown keys and numbers that are not finite."""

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

    table: Annotated[Paths | None, Marker.IN_DATA_DIGEST, Marker.PRIVATE] = None
    """[Your tables](data.md#your-own-table) of seizures or patients, one or several."""
    seizure_labels: Names = []
    """More [labels](data.md#labels) that mean a seizure."""
    end_labels: Names = []
    """More labels that mean the end of a seizure."""
    other_labels: Names = []
    """Labels that are known not to mean a seizure."""
    seizure_free: bool = False
    """Whether recordings without labels hold no seizure; also `--seizure-free`."""
    use_detections: bool = False
    """Whether ictal's own detections count as labels."""
    expert: Literal["consensus", "majority", "any", "A", "B", "C"] = "consensus"
    """Which expert's labels count in the [Helsinki](data.md#layouts) data set."""
    clock: Literal["auto", "wall", "elapsed"] = "auto"
    """Whether the clock times in a table are `wall` times, or `elapsed` since the recording's start."""
    unit: Literal["nV", "uV", "mV", "V"] | None = None
    """The unit of the samples; none means the unit that each file states."""
    gain: Annotated[Positive | dict[str, Positive] | None, BeforeValidator(_as_mapping)] = None
    """The [factor to microvolts](data.md#channels), for all signals or by name; also `--gain`."""
    rename: Annotated[dict[str, Annotated[str, Field(min_length=1)]], BeforeValidator(_as_mapping)] = {}
    """[Electrode names](data.md#channels) for signals that are named otherwise; also `--rename`."""
    epoch_s: Positive = 30
    """The seconds per line of a text hypnogram."""
    patients_from: Annotated[Literal["auto", "table", "name", "folder", "header"], Marker.IN_DATA_DIGEST] = "auto"
    """Where [patient identity](data.md#patient-identity) comes from if no table or layout gives it: `folder`, `name` or
    `header`.
    """
    patients: Annotated[Names, Marker.PRIVATE] = []
    """The patients to use; by default all."""
    exclude: Annotated[Names, Marker.PRIVATE] = []
    """The patients to leave out; a name that matches nobody is refused."""
    skip_bad: bool = False
    """Whether to skip unreadable files; also `--skip-bad`."""
    each_alone: Annotated[bool, Marker.IN_DATA_DIGEST] = False
    """Whether files are scored without preceding EEG, even on a [timeline](data.md#timelines); also `--each-alone`."""

    @property
    def tables(self) -> list[Path]:
        """The paths of the tables, in order. Commas separate several, unless they are part of a file's name."""
        names = self.table or []
        if isinstance(names, str):
            names = [names] if Path(names).expanduser().exists() else _as_list(names)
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
    """The rate in Hz that all EEG is resampled to; `auto` is 128, or 256 if the band or a filter needs it."""
    channels: Literal["bipolar", "referential", "any"] | Annotated[Names, Field(min_length=1)] = "bipolar"
    """The montage: `bipolar`, `referential`, `any`, or a list of channels."""
    min_channels: Count = 4
    """The fewest usable channels with which a window is scored."""
    notch: Annotated[list[Positive], BeforeValidator(_as_list), Marker.WINDOWS] = []
    """The mains frequency to remove, in Hz."""
    notch_width: Annotated[Positive, Marker.WINDOWS] = 2
    """The width of the notch filter, in Hz."""
    bandpass: Annotated[Band | None, Marker.WINDOWS] = None
    """The pass band in Hz, as in `0.5,40`; either edge may be `null`."""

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
    """The length in seconds of a window, which gets one score."""
    step_s: Annotated[Positive | None, Marker.WINDOWS, Marker.SCORES] = None
    """The seconds between scored windows; `auto` is 5, or a shorter window's length; none means the length."""
    train_shifts: Count = 1
    """The number of training windows per step, each shifted a little."""
    score_tail: bool = True
    """Whether a last window is added that ends with the recording."""
    memory: Memory = "long"
    """How [preceding EEG](methods.md#the-baseline-spectrum) is kept for the baseline spectrum and the adaptive score
    offset: `long` or `short`.
    """

    @property
    def rows_per_length(self) -> float:
        """The number of windows, scored or shifted, that start within one window's length."""
        return self.train_shifts * max(1.0, self.length_s / (self.step_s or self.length_s))

    @model_validator(mode="before")
    @classmethod
    def _auto_step(cls, values: Any) -> Any:
        """Resolve `step_s: auto` to 5 s, or to the length of a shorter window."""
        if not isinstance(values, dict) or values.get("step_s") != "auto":
            return values
        length_s = cls.model_validate(values | {"step_s": None}).length_s
        return values | {"step_s": min(_AUTO_STEP_S, length_s)}


class TaskConfig(Section):
    """How each window gets its class."""

    name: Annotated[Literal["detection", "prediction", "label", "sleep"], Marker.WINDOWS, Marker.SCORES] = "detection"
    """[The task](evaluation.md#tasks): `detection`, `prediction`, `label` or `sleep`."""
    min_overlap: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The overlap with a seizure that labels a window as one, as a share of the shorter of the two."""
    preictal_s: Positive = 1800
    """The length of the pre-ictal period, in seconds."""
    horizon_s: NonNegative = 300
    """The seconds between the end of the pre-ictal period and the onset."""
    postictal_s: NonNegative = 1800
    """The seconds after a seizure that prediction leaves out."""
    interictal_gap_s: NonNegative = 14400
    """The least distance of inter-ictal EEG from any seizure, in seconds."""
    before_onset_s: Annotated[tuple[NonNegative, Positive], BeforeValidator(_as_list)] | None = None
    """To sample windows as the papers did: the range of seconds before an onset from which background EEG is taken."""
    sample_s: dict[str, Positive] = {}
    """To sample windows as the papers did: the seconds that are taken from each patient, by class."""
    column: str = "class"
    """The table's column that holds a recording's label."""
    classes: dict[str, Names] = {}
    """For each class, its label values or sleep stages; none makes each value a class."""


class SplitConfig(Section):
    """How the data is divided into training, validation and test sets."""

    name: SplitName = "auto"
    """[The split](evaluation.md#splits), also `--split`; `auto` is `pid`, or `recordings` for a corpus without patient
    identity.
    """
    folds: Annotated[int, Field(ge=2)] | None = None
    """The number of folds; also `--folds`."""
    test_patients: Annotated[Names, Marker.IN_DATA_DIGEST, Marker.PRIVATE] = []
    """The patients of the [one test set](evaluation.md#splits), in place of folds."""
    validation_patients: Annotated[Names, Marker.PRIVATE] = []
    """The patients on whom the threshold is chosen, in place of `split.validation` and of inner folds."""
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.2
    """The share of the training set that is held out for validation."""
    refit: bool | Literal["auto"] = False
    """Whether to train again afterwards, with the validation patients included; `auto` does unless they are named."""
    inner_folds: Annotated[int, Field(ge=2)] = 3
    """The number of cross-validation folds within the training set, whose scores set the threshold for a target
    false-alarm rate.
    """
    seed: Annotated[int, Field(ge=0)] | None = None
    """The random seed of the folds and the validation sets; none means `seed`."""
    shuffle_labels: bool = False
    """Whether to shuffle the training labels, as a control."""

    def with_test_set_of(self, other: Self) -> Self:
        """Return this section with the test set that `other` names, which is all that applies to a finished model."""
        name = "official" if other.name == "official" else self.name
        return self.model_copy(update={"name": name, "test_patients": other.test_patients})

    @property
    def names_validation(self) -> bool:
        """Whether the config or the data's official split says who validates."""
        return bool(self.validation_patients) or self.name == "official"

    @property
    def refits(self) -> bool:
        """Whether a last training includes the validation patients."""
        return not self.names_validation if self.refit == "auto" else self.refit


class TransformConfig(Section):
    """The time-frequency image of one channel: its planes, and their grid of frequencies and frames."""

    name: Any = "sst"  # one of `TRANSFORM_NAMES`, or a `PluginName`
    """The time-frequency transform: `sst`, `stft`, `cwt`, `rstft` or [a custom one](training.md#custom-components)."""
    options: Options = {}
    """The arguments of a custom transform."""
    engine: Annotated[Literal["auto", "torch", "ssqueezepy"], Marker.NO_EFFECT] = "auto"
    """The library that [computes cached images](../benchmarks/README.md#engines): `torch` or `ssqueezepy`."""
    fmin: NonNegative = 0
    """The image's lowest frequency, in Hz."""
    fmax: Positive = 64
    """The image's highest frequency, in Hz."""
    n_freqs: Annotated[int, Field(ge=2)] = 128
    """The number of frequencies, which are the image's rows."""
    n_frames: Annotated[int, Field(ge=2)] = 128
    """The number of time frames, which are the image's columns."""
    freq_scale: Literal["linear", "log"] = "linear"
    """The spacing of the frequencies: `linear` or `log`."""
    taper: Literal["hann", "hamming", "gaussian"] = "hann"
    """The taper's shape: `hann`, `hamming` or `gaussian`."""
    taper_s: Positive | None = None
    """The taper's length in seconds; none means 1 s, or half the window."""
    oversampling: Count = 2
    """The least number of analysis bins per 1 / `taper_s` Hz."""
    with_stft: bool = False
    """Whether the STFT is added to the image, as a plane (an input channel of the network)."""
    short_taper_s: Positive | None = None
    """The taper's length in seconds for a second, short STFT, which is added as a plane."""
    with_coupling: bool = False
    """Whether the [coupling](methods.md#the-image) between channels is added as a plane."""
    with_baseline: Annotated[bool, Marker.WINDOWS] = False
    """Whether two planes are added from each channel's [baseline spectrum](methods.md#the-baseline-spectrum)."""
    pole: Annotated[float, Field(gt=-1, lt=1)] = 0.3
    """The pole of `rstft`."""

    @field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        if isinstance(name, str) and name.lower() in TRANSFORM_NAMES:
            return name.lower()
        if isinstance(name, str) and not re.search("[:.]", name):
            raise ValueError(f"'{name}' is not one of {', '.join(TRANSFORM_NAMES)} or module:Class")
        return as_plugin_name(name)

    @property
    def is_plugin(self) -> bool:
        """Whether the transform is a plug-in."""
        return self.name not in TRANSFORM_NAMES

    @property
    def planes(self) -> list[str]:
        """The names of the planes in each channel's image, in order."""
        added = {"stft": self.with_stft, "short stft": self.short_taper_s, "coupling": self.with_coupling}
        added |= {"change": self.with_baseline, "has baseline": self.with_baseline}
        return [self.name, *(name for name, is_wanted in added.items() if is_wanted)]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one channel's image: `(n_planes, n_freqs, n_frames)`."""
        return len(self.planes), self.n_freqs, self.n_frames


class ImageConfig(Section):
    """How the channels' images become a network's input."""

    pooling: Literal["planes", "per_channel"] = "planes"
    """`planes` takes the mean, maximum and deviation over channels; `per_channel` averages the channels' scores."""
    floor: Annotated[Positive, Marker.IMAGES] = 0.1
    """The power in µV² that is added before the logarithm."""
    scaling: Literal["absolute", "relative"] = "absolute"
    """`relative` subtracts each window's mean log power, and so hides its amplitude; `absolute` does not."""


class AugmentConfig(Section):
    """Random changes to the training windows: the first four keys change the image, and the others the signal."""

    gain: NonNegative = 0
    """The standard deviation of a random offset of the image's log power."""
    tilt: NonNegative = 0
    """The standard deviation of a random slope of the image's log power."""
    ripple: NonNegative = 0
    """The standard deviation of a random smooth curve that is added to the image's log power."""
    channel_dropout: Annotated[float, Field(ge=0, lt=1)] = 0
    """The probability that a channel's image is left out."""
    channels: Annotated[tuple[Count, Count], BeforeValidator(_as_list)] | None = None
    """The fewest and the most channels that a window keeps, at random, as in `2,10`."""
    amplitude: NonNegative = 0
    """The standard deviation of a random log gain of the signal."""
    filters: NonNegative = 0
    """The standard deviation of a random spectral slope, which comes with a random low-pass filter."""
    stretch: Annotated[float, Field(ge=0, le=0.5)] = 0
    """The largest random stretch of time, as a share of the window's length."""
    mix: Share = 0
    """The share of windows to which another window's background EEG is added."""
    artefacts: Share = 0
    """The share of windows that get synthetic drift, movement or muscle artefacts."""
    rhythms: Share = 0
    """The share of windows that get a steady synthetic rhythm."""
    shorten: Share = 0
    """The share of windows that are cut short."""
    onsets: Share = 0
    """The share of seizure windows that are [spliced](methods.md#training) into an onset or a short seizure."""
    textbook: Share = 0
    """The share of seizure windows that are synthetic; background windows then get synthetic mimics."""
    sleep: Share = 0
    """The share of windows that get [synthetic sleep](methods.md#training)."""
    past_gain: Share = 0
    """The share of baseline spectra that get a random gain."""
    extra: Plugin | None = None
    """A [custom augmentation](training.md#custom-components) of the signal."""
    extra_options: Options = {}
    """The arguments of the custom augmentation."""

    @property
    def changes_signal(self) -> bool:
        """Whether any augmentation changes the signal, so that images must be computed in each training step."""
        changes = (self.amplitude, self.filters, self.stretch, self.mix, self.artefacts, self.rhythms, self.shorten)
        return bool(self.channels or self.onsets or self.textbook or self.sleep or self.extra) or any(changes)


class ModelConfig(Section):
    """The network, and the weights that it starts from."""

    name: Any = "modified_resnet50"  # text, or a `PluginName` for a custom network
    """The [network](#network)."""
    input: Annotated[Literal["images", "waveform"], Marker.WINDOWS, Marker.SCORES] = "images"
    """What the network takes: `images`, or the [`waveform`](training.md#custom-components)."""
    options: Options = {}
    """The arguments of a network from timm or braindecode, or of a custom network."""
    pretrained: Annotated[bool | str, Marker.PRIVATE] = False
    """ImageNet weights (true, or a file or folder), or
    [weights that you pretrained](training.md#your-own-trainer).
    """
    repeats: Annotated[tuple[Count, Count, Count, Count], BeforeValidator(_as_list)] = (2, 3, 5, 2)
    """The number of blocks in each stage of the modified ResNet-50."""
    encoder: Annotated[list[Count], BeforeValidator(_as_list)] = []
    """The layer widths of an encoder for each channel, which replaces the ResNet's stem."""
    init: Annotated[str | None, Marker.PRIVATE] = None
    """A model to start from, also `--init`: `starter`, a run, a checkpoint or an ONNX file."""
    amplitude_head: Annotated[NonNegative, Marker.SCORES] = 0
    """The weight of a linear model of band levels. Only models from earlier releases have one."""
    coupling_head: Annotated[Share, Marker.SCORES] = 0
    """The share of the logits that comes from a linear model of the coupling. Only models from earlier releases have
    one.
    """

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
        """Whether a linear model is added to the network, as only in stored models."""
        return bool(self.amplitude_head or self.coupling_head)

    @property
    def is_plugin(self) -> bool:
        """Whether the network is a plug-in, so that building it imports the user's module."""
        return ":" in self.name


class TrainConfig(Section):
    """The optimiser, the length of training, and how windows are drawn."""

    epochs: Count = 10
    """The number of epochs."""
    steps_per_epoch: Count | Literal["auto"] | None = None
    """A number of steps, or `auto` to [follow the data](training.md#how-long-it-trains); none means one pass."""
    batch_size: Annotated[int, Field(ge=2)] | Literal["auto"] = "auto"
    """The number of windows per step and process; `auto` [grows with the data](training.md#how-long-it-trains), and
    is shared among the processes.
    """
    learning_rate: Positive = 1e-3
    """AdamW's highest learning rate."""
    weight_decay: NonNegative = 0
    """AdamW's weight decay."""
    schedule: Literal["constant", "one_cycle"] = "one_cycle"
    """The learning-rate schedule: `one_cycle` or `constant`."""
    balance: Literal["none", "classes", "patients", "sources"] = "classes"
    """What is sampled equally often in training: `none`, `classes`, also `patients`, or also
    [`sources`](methods.md#training).
    """
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0
    """The label smoothing of torch's cross-entropy."""
    keep: Literal["last", "best"] = "last"
    """Which epoch's weights are kept: the `last`, or the one with the `best` validation loss."""
    workers: Annotated[Annotated[int, Field(ge=0)] | None, Marker.NO_EFFECT] = None
    """The data loader's processes; by default none where [the signals fit on the
    device](training.md#on-a-gpu).
    """
    compile: Annotated[bool, Marker.NO_EFFECT] = False
    """Whether the training step is [compiled](training.md#on-a-gpu)."""
    loss: Plugin | None = None
    """A [custom loss](training.md#custom-components)."""
    loss_options: Options = {}
    """The arguments of the custom loss."""
    optimizer: Plugin | None = None
    """A [custom optimiser](training.md#custom-components)."""
    optimizer_options: Options = {}
    """The arguments of the optimiser."""
    scheduler: Plugin | None = None
    """A custom learning-rate scheduler, which replaces `train.schedule`."""
    scheduler_options: Options = {}
    """The arguments of the custom scheduler."""
    callbacks: Annotated[list[Plugin], BeforeValidator(_as_plugin_list)] = []
    """Lightning [callbacks](training.md#custom-components)."""
    callback_options: dict[str, Options] = {}
    """The arguments of each callback, under the callback's name."""
    module: Plugin | None = None
    """A [subclass of `Classifier`](training.md#custom-components) to train."""


class FeaturesConfig(Section):
    """A feature method: a decomposition, its measures, and a classifier."""

    decomposition: str = "none"
    """How a window is split into components, as in `dwt` or `emd`."""
    options: Options = {}
    """The arguments of the decomposition."""
    measures: Annotated[Names, Field(min_length=1)] = ["variance"]
    """The measures of each component; `higuchi:8` passes an option."""
    components: Names = []
    """The components to keep, such as `d2` or `imf1`; none means all."""
    scale: Literal["none", "unit_range"] = "none"
    """`unit_range` scales each window to the range 0 to 1."""
    mean_channel: bool = False
    """Whether the channels are averaged first."""
    pool: Literal["none", "mean", "stats"] = "stats"
    """How features are pooled over channels: `stats` (mean, maximum and deviation), `mean` or `none`."""
    select_imfs: Count | None = None
    """The number of IMFs that the hybrid selection keeps."""
    eliminate_to: Count | None = None
    """The number of features that recursive elimination keeps."""
    classifier: str | None = "boosted_trees"
    """A classifier's name, or a path such as `sklearn.svm.NuSVC`; `null` for the network `cnn1d`."""
    classifier_options: Options = {}
    """The arguments of the classifier."""
    max_train_windows: Count = 50_000
    """The largest number of training windows; a larger set is subsampled, sparing the rare classes."""
    breakdown: bool = False
    """Whether each channel, hemisphere and region is also fitted alone, for the report."""


class DecisionConfig(Section):
    """How window scores become events: calibration, smoothing, the threshold and merging."""

    threshold: Share | None = None
    """A fixed threshold; none means that the threshold is chosen."""
    false_alarms_per_day: Positive | None = None
    """The [target rate](evaluation.md#the-threshold) of false alarms per 24 h, which sets the
    threshold.
    """
    time_in_warning: Annotated[float, Field(gt=0, lt=1)] | None = None
    """A predictor's [target share of time in warning](evaluation.md#a-predictors-alarms), which sets its threshold."""
    criterion: Literal["auto", "balanced_accuracy", "event_f1"] = "auto"
    """What the threshold maximises if there is no target: `balanced_accuracy` or `event_f1`."""
    calibrate: bool = True
    """Whether scores are calibrated on the validation set, by Platt scaling."""
    prior_patients: NonNegative = 0
    """How strongly the threshold is [kept near 0.5](evaluation.md#the-threshold) where few patients
    validate.
    """
    recent_level: Share = 0
    """The share of the [adaptive score offset](methods.md#the-adaptive-score-offset) that is taken off each score."""
    smoothing: Annotated[list[Count], BeforeValidator(_as_list), Field(min_length=1)] = [1]
    """The smoothing widths to choose from, in windows; a centred smoother needs odd widths."""
    smoother: Smoothing = "causal"
    """The smoother: `causal`, which averages logits and only looks back, or `centred`."""
    merge_gap_s: NonNegative = 10
    """Events that are at most this many seconds apart are merged."""
    min_duration_s: NonNegative = 0
    """Events that are shorter than this many seconds are dropped."""

    @model_validator(mode="after")
    def _centred(self) -> Self:
        if self.smoother == "centred" and any(width % 2 == 0 for width in self.smoothing):
            raise ValueError("the smoother is centred, so the widths of smoothing must be odd")
        return self


class AlarmConfig(Section):
    """How a predictor's window decisions become alarms."""

    rule: Literal["firing_power", "block"] = "firing_power"
    """The rule that raises a predictor's alarm: `firing_power` (over a sliding run of windows) or `block` (over
    consecutive blocks of windows).
    """
    windows: Count = 60
    """The number of windows that the rule looks at."""
    share: Annotated[float, Field(gt=0, le=1)] = 0.7
    """The share of these windows that must be classed as pre-ictal."""
    occurrence_s: Positive | None = None
    """The seconds within which a seizure is due after an alarm's horizon; none means `task.preictal_s`."""
    silence_s: NonNegative | None = None
    """The seconds after an alarm without another; none means the occurrence period plus the horizon."""


class CacheConfig(Section):
    """Where prepared arrays are kept, and of which kind."""

    dir: str | None = None
    """The folder of [the cache](training.md#the-cache); none means `$ICTAL_CACHE` or `data/prepared`."""
    store: Literal["auto", "images", "signals"] = "auto"
    """Whether the cache holds `images` or `signals`."""
    max_gb: Positive = 50
    """The size in GB above which `auto` stores signals in place of images."""


class Config(Section):
    """All the settings of one method, from reading the files to raising alarms. `load_config` makes one."""

    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """The random seed of the folds, the initial weights and the batches."""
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
    """Any argument of Lightning's `Trainer`, as in `trainer.devices`."""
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
        """Whether a neural network is trained, rather than a scikit-learn classifier."""
        return self.features is None or self.features.classifier is None

    @property
    def uses_waveform(self) -> bool:
        """Whether the network takes the signal itself."""
        return self.features is None and self.model.input == "waveform"

    @property
    def uses_images(self) -> bool:
        """Whether the network takes time-frequency images."""
        return self.features is None and self.model.input == "images"

    @property
    def n_times(self) -> int:
        """The number of samples in a window."""
        return round(self.windows.length_s * self.signal.sfreq)

    @property
    def baseline_bins(self) -> int:
        """The number of frequencies in a baseline spectrum, from 0 Hz in steps of 1 Hz; 0 if none is used."""
        if not self.uses_images or not self.transform.with_baseline:
            return 0
        return min(math.ceil(self.transform.fmax), round(self.signal.sfreq) // 2) + 1

    @property
    def uses_encoder(self) -> bool:
        """Whether each channel's image passes through a shared encoder before the channels are pooled."""
        model = self.model
        is_plain = self.image.pooling == "planes" and not model.has_heads
        return bool(model.encoder) and model.name == "modified_resnet50" and is_plain

    @model_validator(mode="before")
    @classmethod
    def _auto_rate(cls, values: Any) -> Any:
        """Resolve `signal.sfreq: auto` to the lower rate, unless the image's band or a filter needs the higher one."""
        signal = values.get("signal") if isinstance(values, dict) else None
        if not isinstance(signal, dict) or signal.get("sfreq") != "auto":
            return values
        low, high = ({**values, "signal": signal | {"sfreq": rate}} for rate in _AUTO_RATES)
        with suppress(ValueError):
            cls.model_validate(low)
            return low
        return high

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        """Refuse keys that contradict one another."""
        if self.uses_network and (self.model.name == "cnn1d") != (self.features is not None):
            raise ValueError("model cnn1d takes features, and features without a classifier need model cnn1d")
        has_no_hub = self.model.pretrained is True and self.model.name == "modified_resnet50"
        if has_no_hub or (self.model.pretrained and self.model.name == "cnn1d"):
            raise ValueError(f"there are no ImageNet weights for {self.model.name}; give a file, or set model.name")
        if self.decision.time_in_warning and self.task.name != "prediction":
            raise ValueError(
                "decision.time_in_warning is a target for predictors only; set decision.false_alarms_per_day"
            )
        if self.transform.options and not self.transform.is_plugin:
            raise ValueError(f"transform.options are for a custom transform, and {self.transform.name} takes none")
        for key, name in self.plugins():
            is_unused = not self.uses_network or (key == "transform.name" and not self.uses_images)
            if is_unused or (key == "augment.extra" and self.features):
                raise ValueError(f"this recipe would never use {key} {name}; leave it out, or extend detection")
        watches_validation = self.train.keep == "best" or re.search("val(idation)?_(loss|roc|bal)", str(self.trainer))
        if self.split.refits and watches_validation:
            raise ValueError(
                "split.refit trains without validation, so no validation metric can be monitored; set split.refit false"
            )
        if self.windows.length_s * self.signal.sfreq < 8:
            raise ValueError("a window must hold at least 8 samples; raise windows.length_s")
        if (self.windows.step_s or self.windows.length_s) * self.signal.sfreq < self.windows.train_shifts:
            raise ValueError("windows would be less than a sample apart; raise windows.step_s")
        if self.uses_images and not self.transform.fmin < self.transform.fmax <= self.signal.sfreq / 2:
            raise ValueError("transform.fmax must be above transform.fmin and at most half of signal.sfreq")
        return self
