"""A cheap trial of a change to the detection recipe: 2 folds, and thresholds that are set in hindsight.

python benchmarks/recipe_trials.py DATA... [KEY=VALUE...]

The figures compare rankings, and serve to choose a recipe. They are no test.
"""

import sys
from collections.abc import Iterator, Sequence

import lightning
import numpy as np
import yaml
from detector_figures import HEADER, ICU, PAST, Scored, false_alarms, figures, score_windows
from measuring import table
from scipy import special
from stand_in_past import with_pasts

import ictal
from ictal.config.schema import Config
from ictal.decisions.decision import Decision, logit
from ictal.decisions.events import smooth
from ictal.decisions.level import Level
from ictal.recordings.spans import as_spans

SETTINGS = {"seed": 100, "split.validation": 0}
FALSE_ALARMS_PER_DAY = 10
_FOLDS = 2


def _logits(module: ictal.Classifier, recording: ictal.Recording) -> tuple[np.ndarray, np.ndarray]:
    """The usable windows `[n, 2]`, and the network's logit for each."""
    windows, probabilities = score_windows(module.model, module.config, recording)
    return windows, logit(probabilities)


def train_and_score(config: Config, paths: Sequence[str], fold: int) -> Iterator[Scored]:
    """The fold's test people, with logits in place of margins."""
    data = ictal.DataModule(config, list(paths), folds=_FOLDS, fold=fold)
    module = ictal.Classifier(config)
    trainer = lightning.Trainer(max_epochs=config.train.epochs, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    module.eval()
    clips = []
    for number, _ in data.windows.by_recording(data.fold.test):
        facts, recording = data.windows.facts[number], data.windows.recordings[number]
        source = ICU if ICU in facts.source else facts.source
        yield Scored(source, facts.patient, as_spans(facts.seizures or []), 0, *_logits(module, recording))
        if source != ICU:
            clips.append(recording)
    for past in with_pasts(clips):
        yield Scored(PAST, past.patient, past.seizures, past.past_s, *_logits(module, past.recording))


def _smoothed(fold: Sequence[Scored], decision: Decision, level_share: float) -> Iterator[Scored]:
    """With scores in place of logits."""
    if level_share:
        ordinary = [own.margins for own in fold if not len(own.seizures) and own.source != ICU]
        usual = np.median(np.concatenate(ordinary))
        decision = decision.changed(level=Level(share=level_share, usual=usual, memory="long"))
    for own in fold:
        yield own._replace(margins=smooth(own.windows[:, 0], special.expit(own.margins), decision))


def _at_hindsight_threshold(recordings: Sequence[Scored]) -> list[Scored]:
    """The lowest threshold before the false alarms pass their budget."""
    kept: list[Scored] = []
    for threshold in special.expit(np.arange(8, -4, -0.02)):
        lowered = [own._replace(margins=own.margins - threshold) for own in recordings]
        count, hours = false_alarms(lowered)
        if 24 * count / hours > FALSE_ALARMS_PER_DAY:
            break
        kept = lowered
    return kept


def rows(config: Config, folds: Sequence[Sequence[Scored]]) -> Iterator[list[str]]:
    """Without the recent level and with it, which needs no other training."""
    decision = Decision.unfitted(config)
    for level_share in (0, config.decision.recent_level):
        recordings: list[Scored] = []
        for fold in folds:
            recordings += _smoothed(fold, decision, level_share)
        yield [f"{level_share:g}", *figures(_at_hindsight_threshold(recordings), decision)]


if __name__ == "__main__":
    paths = [word for word in sys.argv[1:] if "=" not in word]
    if not paths:
        sys.exit(__doc__)
    changes = dict(word.split("=", 1) for word in sys.argv[1:] if "=" in word)
    config = ictal.load_config("detection", SETTINGS | {key: yaml.safe_load(text) for key, text in changes.items()})
    folds = [list(train_and_score(config, paths, fold)) for fold in range(_FOLDS)]
    table(("recent level", *HEADER), rows(config, folds))
