"""A run's page."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.errors import some
from ictal.core.locks import locked
from ictal.core.spreadsheet import read_csv
from ictal.core.terminal import format_seconds, log
from ictal.data.facts import RecordingFacts
from ictal.evaluation.judge import seizures_table
from ictal.evaluation.mistakes import TRACES_FILE, read_traces
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import LOCK_FILE, PAPER_FOLDER, finished_folds, fold_files
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.run_tables import join_folds
from ictal.evaluation.stored_types import Metrics
from ictal.evaluation.summary import class_numbers
from ictal.reporting import eeg_figures, run_figures
from ictal.reporting.page import embedded, write_page
from ictal.reporting.paper import publish_run
from ictal.reporting.run_figures import run_plots
from ictal.reporting.text import (
    NAMES,
    Table,
    event_details,
    fails_chance,
    figures_table,
    hardest_patients,
    headline,
    initial_table,
    patients_table,
    requirement_lines,
    seizure_tables,
    sources_table,
    warning_cells,
    worst_first,
)

_MOST_TIMELINES = 6
_MOST_FEATURES = 25
_MOST_TRACES = 4
_MOST_WARNED = 30
_MOST_NAMED = 10
Captioned = Iterator[tuple[str, str]]


class RunPage:
    """The parts of a run's page, which its template asks for in turn. A picture is a data URL."""

    def __init__(self, run: Run, results: RunResults, metrics: Metrics) -> None:
        self.run = run
        self.results = results
        self.metrics = metrics
        self.predictions = results.predictions
        self.labelled = results.labelled
        self.classes = results.data.classes

    def patients(self) -> str | None:
        """The picture of each patient's main figures."""
        if self.metrics["mean"].get("roc_auc") is None:
            keys = ["accuracy"]
        elif "events" in self.metrics:
            keys = ["roc_auc", "event_sensitivity"]
        else:
            keys = ["roc_auc", "balanced_accuracy"]
        shown = {name: own for name, own in self.metrics["per_patient"].items() if own.get(keys[0]) is not None}
        return embedded(run_figures.per_patient)(shown, {key: NAMES[key] for key in keys}) if shown else None

    def mistakes(self, kind: str) -> Captioned:
        """The EEG of the worst false alarms, or of the worst misses."""
        traces = []
        thresholds = {}
        for path in fold_files(self.run, TRACES_FILE):
            for trace in read_traces(path):
                thresholds[trace.mistake.recording] = self.results.decisions[int(path.parent.name)].threshold
                if trace.mistake.kind == kind:
                    traces.append(trace)
        traces.sort(key=lambda trace: trace.mistake.peak, reverse=kind == "false alarm")
        for mistake, eeg, channels, span in traces[:_MOST_TRACES]:
            times = f"{format_seconds(mistake.start_s)} to {format_seconds(mistake.end_s)} s"
            peak = f"highest score {mistake.peak:.4g}, against a threshold of {thresholds[mistake.recording]:.4g}"
            caption = f"{mistake.recording}, {times}; {peak}"
            yield caption, eeg_figures.event(eeg, channels, span, (mistake.start_s, mistake.end_s))

    def misses(self) -> Table:
        """Every missed seizure, the nearest miss first."""
        rows = []
        if self.results.counts_seizures:
            missed = seizures_table(self.results.counters).query("not found")
            for own in missed.sort_values("peak_score", ascending=False).itertuples():
                peak = "not scored" if np.isnan(own.peak_score) else f"{own.peak_score:.4g}"
                times = format_seconds(own.onset_s), format_seconds(own.duration_s)
                rows.append([own.patient, own.recording, *times, own.type, peak, f"{own.threshold:.4g}"])
        return ["patient", "recording", "onset (s)", "duration (s)", "type", "highest score", "threshold"], rows

    def curves(self) -> Captioned:
        for plot in run_plots(self.run, self.results, self.metrics):
            yield plot.caption, embedded(plot.draw)()

    def _events(self, facts: RecordingFacts) -> list[tuple[float, float]]:
        """A recording's detections, in its own time."""
        events = []
        for counter in self.results.counters:
            detections = counter.detections(counter.decision.threshold)
            for span, number in zip(detections, counter.recording_of(detections), strict=True):
                if counter.recordings[number].facts is facts:
                    events.append(tuple(span - counter.offsets[number]))
        return events

    def warnings(self) -> Captioned:
        """Each patient's longest clock, with all its files; their bars are of all their clocks."""
        counts = self.metrics.get("warnings", {}).get("per_patient", {})
        for patient in list(counts)[:_MOST_WARNED]:
            clocks = defaultdict(list)  # personalised folds share one
            for own in self.results.warned:
                if own.clock.patient == patient:
                    clocks[own.clock.facts[0].name].append(own)
            parts = max(clocks.values(), key=lambda own: (bool(own[0].clock.seizures), len(own[0].clock.moments)))
            times = np.concatenate([own.clock.moments for own in parts])
            scores = np.concatenate([scored.scores for own in parts for scored in own.clock.scored])
            folds = self.predictions.loc[self.predictions["patient"] == patient, "fold"]
            threshold = np.median([self.results.decisions[fold].threshold for fold in folds.unique()] or [np.nan])
            figures = self.metrics["per_patient"][patient]
            shares = {"model": figures["alarm_sensitivity"], "chance": figures["chance_sensitivity"]}
            warned_of, false, possible, _ = warning_cells(counts[patient])
            caption = f"{patient}: {warned_of} seizures warned of; {false} false in the {possible} open to one"
            raised = [alarm for own in parts for alarm in own.raised]
            order = np.argsort(times)
            picture = run_figures.warnings(
                times[order], scores[order], threshold, parts[0].clock.seizures, raised, shares
            )
            yield caption, picture

    def _shown_patients(self) -> list[str]:
        """A detector's worst; or else some from worst to best."""
        if "events" in self.metrics:
            return worst_first(self.metrics)[:_MOST_TIMELINES]
        figures = self.metrics["per_patient"]
        names = [name for name, own in figures.items() if own.get("roc_auc") is not None] or list(figures)
        ranked = sorted(names, key=lambda name: figures[name].get("accuracy") or 0)
        places = np.unique(np.linspace(0, len(ranked) - 1, _MOST_TIMELINES).round().astype(int))
        return [ranked[at] for at in places] if ranked else []

    def _timeline(self, facts: RecordingFacts) -> str:
        own = self.predictions[self.predictions["recording"] == facts.name]
        if self.metrics["task"] == "sleep":
            true = class_numbers(own["label"], self.classes)
            predicted = class_numbers(own["predicted"], self.classes)
            return run_figures.hypnogram(own["start_s"].to_numpy(), true, predicted, self.classes)
        middles = ((own["start_s"] + own["end_s"]) / 2).to_numpy()
        scores = own["score"].to_numpy()
        threshold = self.results.decisions[own["fold"].iloc[0]].threshold
        return run_figures.timeline(
            middles, scores, threshold, facts.seizures or [], self._events(facts), facts.duration_s
        )

    def timelines(self) -> Captioned:
        """A few patients' longest recording, with a seizure if there is one."""
        if self.metrics["task"] != "sleep" and "events" not in self.metrics:
            return
        for patient in self._shown_patients():
            names = self.predictions.loc[self.predictions["patient"] == patient, "recording"].unique()
            recordings = [self.results.recordings[name] for name in names]
            if recordings:
                shown = max(recordings, key=lambda facts: (bool(facts.seizures), facts.duration_s))
                yield f"{patient}: {shown.name}", self._timeline(shown)

    def examples(self, misses: bool) -> str | None:
        """Three images of each class: random ones, or the worst `misses`."""
        items = []
        for path in fold_files(self.run, "examples.npz"):
            with np.load(path) as stored:
                arrays = dict(stored)
            freqs = arrays.pop("freqs")
            for at in np.flatnonzero(arrays["is_miss"] == misses):
                item = {key: values[at] for key, values in arrays.items()}
                title = f"{self.classes[item['label']]}, given {item['probability']:.2f}"
                items.append(item | {"freqs": freqs, "title": title})
        if misses:
            items.sort(key=lambda item: item["probability"])
        else:
            items = [items[at] for at in np.random.default_rng(0).permutation(len(items))]
        shown = []
        for label in range(len(self.classes)):
            shown += [item for item in items if item["label"] == label][:3]
        return run_figures.examples(shown, self.run.config.windows.length_s, misses) if shown else None

    def features(self) -> tuple[list[str], list[list[Any]]] | None:
        """A feature method's best features, by their medians over the folds."""
        tables = [read_csv(path, ("feature",)) for path in fold_files(self.run, "features.csv")]
        if not tables:
            return None
        medians = pd.concat(tables).groupby("feature").median().sort_values("anova_f", ascending=False)
        if "elimination_rank" in medians:
            medians = medians.sort_values("elimination_rank", kind="stable")
        medians["anova_p"] = medians["anova_p"].map("{:.1e}".format)
        header = ["feature", "ANOVA F", "p", "elimination rank"][: 1 + medians.shape[1]]
        return header, medians.head(_MOST_FEATURES).reset_index().to_numpy().tolist()

    def channels(self) -> dict[str, Any] | None:
        """A feature method's figures on each channel and region alone."""
        tables = [read_csv(path, ("kind", "name")) for path in fold_files(self.run, "channels.csv")]
        if not tables:
            return None
        means = pd.concat(tables).groupby(["kind", "name"], sort=False).mean().reset_index()
        placed = {
            r.name: r.roc_auc for r in means.dropna().itertuples() if run_figures.scalp_position(r.name) is not None
        }
        return {
            "table": (["kind", "name", "ROC-AUC", "balanced accuracy"], means.to_numpy().tolist()),
            "map": run_figures.scalp_map(placed, "ROC-AUC") if placed else None,
        }

    def folds(self) -> tuple[list[str], list[list[Any]]]:
        """The header and the rows of the table of folds."""
        header = ["fold", "test", "validation", "threshold", "smoothing", "chosen by", "imbalance", "training (s)"]
        rows = []
        for record in finished_folds(self.run).values():
            decision = record.decision
            row: list[Any] = [record.fold, some(record.test_patients, 4), some(record.validation_patients, 4)]
            row += [f"{decision.threshold:.4g}", decision.smoothing, decision.chosen_by]
            rows.append([*row, record.imbalance_ratio, record.training_s])
        return header, rows


def write_run_report(source: Run, publish: bool = False) -> Path:
    """Join its finished folds into its tables, `metrics.json` and the page, which is returned."""
    with locked(source.path / LOCK_FILE, "writing this run"):
        results, metrics = join_folds(source)
        if metrics["missing_folds"]:
            log.warning("%s: folds still missing: %s", source.path, some(metrics["missing_folds"], 50))
        if publish or (source.path / PAPER_FOLDER).exists():  # a paper never keeps older figures than its run
            publish_run(source, results, metrics)
        return write_page(
            source.path / "report.html",
            "run.html",
            title=f"{metrics['task'].capitalize()}: {source.path.resolve().name}",
            headline=headline(metrics),
            fails_chance=fails_chance(metrics),
            requirements=requirement_lines(metrics),
            hardest=hardest_patients(metrics, _MOST_NAMED).splitlines() if "events" in metrics else [],
            details=event_details(metrics),
            initial=initial_table(metrics),
            seizure_tables=seizure_tables(metrics),
            metrics=metrics,
            figures=figures_table(metrics),
            sources=sources_table(metrics),
            patients=patients_table(metrics),
            page=RunPage(source, results, metrics),
            config=(source.path / "config.yaml").read_text(encoding="utf-8"),
        )
