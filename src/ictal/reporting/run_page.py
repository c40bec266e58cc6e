"""`ictal report`: join a run's folds, and draw its page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from ictal.base.errors import some
from ictal.base.files import PathLike, read_json
from ictal.base.spreadsheet import read_csv
from ictal.base.terminal import log
from ictal.evaluation.alarms import alarm_rates
from ictal.evaluation.decisions import Alarms
from ictal.evaluation.events import rates, total
from ictal.evaluation.summary import class_numbers, class_probabilities, detected_events, raised_alarms
from ictal.reporting import curves, pictures
from ictal.reporting.page import write_page
from ictal.reporting.wording import NAMES, figures_table, headline, patients_table
from ictal.runs.results import join_folds
from ictal.runs.run import Run, data_of, decisions_of, finished_folds, fold_folder
from ictal.runs.starting import LOCK_FILE

_MOST_TIMELINES = 6
_MOST_FEATURES = 25
_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
Captioned = Iterator[tuple[str, str]]


class RunPage:
    def __init__(self, run: Run, predictions: pd.DataFrame, metrics: dict[str, Any]) -> None:
        self.run, self.predictions, self.metrics = run, predictions, metrics
        self.classes, self.decisions = metrics["classes"], decisions_of(run)
        self.recordings = {about["name"]: about for about in data_of(run)["recordings"]}
        self.labelled = predictions[predictions["label"] != ""]

    def fold_files(self, name: str) -> list[Path]:
        return [path for index in finished_folds(self.run) if (path := fold_folder(self.run, index) / name).exists()]

    def patients(self) -> str | None:
        mean = self.metrics["mean"]
        keys = ("roc_auc", "balanced_accuracy") if mean.get("roc_auc") is not None else ("accuracy",)
        return curves.per_patient(self.metrics["per_patient"], {k: NAMES[k] for k in keys}) if mean else None

    def _operating_point(self, threshold: float | None) -> tuple[float, float]:
        decisions = self.decisions
        if threshold is not None:
            decisions = {fold: d.model_copy(update={"threshold": threshold}) for fold, d in decisions.items()}
        tested = (self.predictions, self.recordings, decisions)
        if self.metrics["task"] == "detection":
            figures = rates(total(found[3] for found in detected_events(*tested)))
            return figures["fpRate"], figures["sensitivity"]
        counts = total(found[3] for found in raised_alarms(*tested, self.run.config))
        figures = alarm_rates(counts, Alarms.of(self.run.config))
        return figures["false_alarms_per_hour"], figures["alarm_sensitivity"]

    def curves(self) -> Captioned:
        labels = class_numbers(self.labelled["label"], self.classes)
        if len(set(labels)) > 1:
            probabilities = class_probabilities(self.labelled, self.classes)
            yield "ROC curve, all test windows", curves.ranking(labels, probabilities, self.classes, True)
            yield "Precision against recall", curves.ranking(labels, probabilities, self.classes, False)
            yield "Confusion matrix", curves.confusion(np.array(self.metrics["confusion"]), self.classes)
            if len(self.classes) == 2:
                yield (
                    "Calibration, with both classes weighed alike",
                    curves.calibration(labels, probabilities[:, 1]),
                )
        if "counts" in self.metrics:
            points = {threshold: self._operating_point(threshold) for threshold in _THRESHOLDS}
            unit, caveat = (
                "a day" if self.metrics["task"] == "detection" else "an hour",
                self.metrics["rate_caveat"],
            )
            caption = "Sensitivity against false alarms" + f" ({caveat})" * bool(caveat)
            yield caption, curves.operating_points(points, self._operating_point(None), unit)
        histories = [read_json(path) for path in self.fold_files("history.json")]
        if histories:
            yield "Training curves, a line per fold", curves.training(histories)

    def _events(self) -> dict[str, list[tuple[float, float]]]:
        """Detections or warnings by recording, in its own time."""
        tested = (self.predictions, self.recordings, self.decisions)
        events: dict[str, list[tuple[float, float]]] = {name: [] for name in self.recordings}
        if self.metrics["task"] == "detection":
            for _, name, found, _ in detected_events(*tested):
                events[name] += [event[:2] for event in found]
            return events
        for _, timeline, raised, _ in raised_alarms(*tested, self.run.config):
            for name, about in self.recordings.items():
                if about["timeline"] == timeline:
                    events[name] += [(e.start_s - about["offset_s"], e.end_s - about["offset_s"]) for e in raised]
        return events

    def timelines(self) -> Captioned:
        """Each patient's longest recording, with a seizure if there is one; patients from worst to best."""
        is_sleep = self.metrics["task"] == "sleep"
        if "counts" not in self.metrics and not is_sleep:
            return
        per_patient, events = self.metrics["per_patient"], {} if is_sleep else self._events()
        ranked = sorted(per_patient, key=lambda name: per_patient[name].get("accuracy") or 0)
        for at in np.unique(np.linspace(0, len(ranked) - 1, _MOST_TIMELINES).round().astype(int)) if ranked else []:
            names = self.predictions.loc[self.predictions["patient"] == ranked[at], "recording"].unique()
            about = max((self.recordings[n] for n in names), key=lambda r: (bool(r["seizures"]), r["duration_s"]))
            own, caption = (
                self.predictions[self.predictions["recording"] == about["name"]],
                f"{ranked[at]}: {about['name']}",
            )
            middles = ((own["start_s"] + own["end_s"]) / 2).to_numpy()
            if is_sleep:
                true, predicted = (class_numbers(own[column], self.classes) for column in ("label", "predicted"))
                yield caption, pictures.hypnogram(own["start_s"].to_numpy(), true, predicted, self.classes)
            else:
                threshold, spans = (
                    self.decisions[own["fold"].iloc[0]].threshold,
                    (about["seizures"], events[about["name"]]),
                )
                yield (
                    caption,
                    pictures.timeline(middles, own["score"].to_numpy(), threshold, *spans, about["duration_s"]),
                )

    def examples(self, misses: bool) -> str | None:
        items = []
        for path in self.fold_files("examples.npz"):
            with np.load(path) as stored:
                arrays = dict(stored)
            freqs = arrays.pop("freqs")
            for at in np.flatnonzero(arrays["is_miss"] == misses):
                item = {key: values[at] for key, values in arrays.items()}
                title = f"{self.classes[item['label']]}, given {item['probability']:.2f}"
                items.append(item | {"freqs": freqs, "title": title})
        order = (
            np.argsort([i["probability"] for i in items])
            if misses
            else np.random.default_rng(0).permutation(len(items))
        )
        of_class = (
            [items[at] for at in order if items[at]["label"] == label][:3] for label in range(len(self.classes))
        )
        shown = [item for own in of_class for item in own]
        return pictures.examples(shown, self.run.config.windows.length_s, misses) if shown else None

    def features(self) -> tuple[list[str], list[list[Any]]] | None:
        tables = [read_csv(path, ("feature",)) for path in self.fold_files("features.csv")]
        if not tables:
            return None
        medians = pd.concat(tables).groupby("feature").median().sort_values("anova_f", ascending=False)
        if "elimination_rank" in medians:
            medians = medians.sort_values("elimination_rank", kind="stable")
        medians["anova_p"] = medians["anova_p"].map("{:.1e}".format)
        header = ["feature", "ANOVA F", "p", "elimination rank"][: 1 + medians.shape[1]]
        return header, medians.head(_MOST_FEATURES).reset_index().to_numpy().tolist()

    def channels(self) -> dict[str, Any] | None:
        tables = [read_csv(path, ("kind", "name")) for path in self.fold_files("channels.csv")]
        if not tables:
            return None
        means = pd.concat(tables).groupby(["kind", "name"], sort=False).mean().reset_index()
        placed = {r.name: r.roc_auc for r in means.dropna().itertuples() if pictures.scalp_position(r.name) is not None}
        return {
            "table": (["kind", "name", "ROC-AUC", "balanced accuracy"], means.to_numpy().tolist()),
            "map": pictures.scalp_map(placed, "ROC-AUC") if placed else None,
        }

    def folds(self) -> tuple[list[str], list[list[Any]]]:
        header = [
            "fold",
            "test",
            "validation",
            "threshold",
            "smoothing",
            "chosen by",
            "imbalance",
            "training (s)",
        ]
        return header, [
            [about["fold"], some(about["test_patients"], 4), some(about["validation_patients"], 4)]
            + [about["decision"][key] for key in ("threshold", "smoothing", "chosen_by")]
            + [about["imbalance_ratio"], about["training_s"]]
            for about in self.metrics["folds"]
        ]


def report(run: Run | PathLike) -> Path:
    """Join the finished folds into `predictions.csv`, `metrics.json` and `report.html`; return the page."""
    source = run if isinstance(run, Run) else Run(run)
    with FileLock(source.path / LOCK_FILE):
        predictions, metrics = join_folds(source)
        if metrics["missing_folds"]:
            log.warning("%s: folds still missing: %s", source.path, some(metrics["missing_folds"], 50))
        return write_page(
            source.path / "report.html",
            "run.html",
            title=f"{metrics['task'].capitalize()}: {source.path.resolve().name}",
            headline=headline(metrics),
            metrics=metrics,
            figures=figures_table(metrics),
            patients=patients_table(metrics),
            page=RunPage(source, predictions, metrics),
            config=(source.path / "config.yaml").read_text(encoding="utf-8"),
        )
