"""A run's page: the figures that it draws from the run's scores and from what each fold stored."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.data.info import RecordingInfo
from ictal.inference.decision import AlarmRule
from ictal.metrics.alarms import AlarmScorer, alarm_metrics
from ictal.metrics.registry import METRICS
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import Metrics
from ictal.metrics.windows import class_numbers
from ictal.reporting import run_summary
from ictal.reporting.figures import curves, eeg, timelines
from ictal.reporting.figures.plot import Plot
from ictal.reporting.page import write_page
from ictal.reporting.paper import publish_run
from ictal.reporting.table import Table
from ictal.runs.folder import PAPER_FOLDER, finished_folds, fold_files
from ictal.runs.mistakes import EXPLANATIONS_FILE, TRACES_FILE, read_explanations, read_traces
from ictal.runs.run import Run
from ictal.utils.errors import join_some
from ictal.utils.files import read_json
from ictal.utils.spreadsheet import read_csv
from ictal.utils.terminal import format_hours, format_seconds

_MOST_TIMELINES = 6
_MOST_FEATURES = 25
_MOST_TRACES = 4
_MOST_WARNED = 30
_EXAMPLES_PER_CLASS = 3
_ALARM_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class RunPage:
    """The parts of a run's page that need more than its metrics. `templates/run.html` asks for each in turn."""

    def __init__(self, run: Run, scores: ScoreTable, metrics: Metrics) -> None:
        self.run = run
        self.scores = scores
        self.metrics = metrics
        self.predictions = scores.predictions
        self.classes = scores.classes

    def patients(self) -> Plot | None:
        """Return the plot of each patient's one or two main metrics."""
        keys = ["roc_auc", "event_sensitivity" if "events" in self.metrics else "balanced_accuracy"]
        if self.metrics["mean"].get("roc_auc") is None:
            keys = ["accuracy"]
        shown = {
            name: values for name, values in self.metrics["per_patient"].items() if values.get(keys[0]) is not None
        }
        draw = partial(curves.per_patient, shown, [METRICS[key] for key in keys])
        return Plot("One mark per patient", draw) if shown else None

    def worst_mistakes(self, kind: str) -> list[Plot]:
        """Return the EEG of the worst mistakes of one `kind`, "false alarm" or "miss"."""
        traces = []
        thresholds = {}
        for path in fold_files(self.run, TRACES_FILE):
            for trace in read_traces(path):
                thresholds[trace.mistake.recording] = self.scores.decisions[int(path.parent.name)].threshold
                if trace.mistake.kind == kind:
                    traces.append(trace)
        traces.sort(key=lambda trace: trace.mistake.peak, reverse=kind == "false alarm")
        plots = []
        for mistake, samples, channels, span in traces[:_MOST_TRACES]:
            times = f"{format_seconds(mistake.start_s)} to {format_seconds(mistake.end_s)} s"
            peak = f"highest score {mistake.peak:.4g}, against a threshold of {thresholds[mistake.recording]:.4g}"
            draw = partial(eeg.event, samples, channels, span, (mistake.start_s, mistake.end_s))
            plots.append(Plot(f"{mistake.recording}, {times}; {peak}", draw))
        return plots

    def missed_seizures(self) -> Table | None:
        """Return a row for each seizure that a detector missed, the nearest miss first."""
        if not self.scores.event_scorer:
            return None
        missed = self.scores.scorer.seizures_table().query("not found").sort_values("peak_score", ascending=False)
        rows = [
            {
                "patient": seizure.patient,
                "recording": seizure.recording,
                "onset (s)": format_seconds(seizure.onset_s),
                "duration (s)": format_seconds(seizure.duration_s),
                "type": seizure.type,
                "highest score": "not scored" if np.isnan(seizure.peak_score) else f"{seizure.peak_score:.4g}",
                "threshold": f"{seizure.threshold:.4g}",
            }
            for seizure in missed.itertuples()
        ]
        return Table(rows)

    def _trade_off(self) -> Plot | None:
        """Return the plot of sensitivity against false alarms. Each threshold is applied to all folds, in hindsight."""
        caption = "Sensitivity against false alarms"
        events = self.metrics.get("events")
        if events:
            caption += f", in all {format_hours(events['hours'])} of everyone tested"
        if self.metrics["rate_caveat"]:
            caption += f" ({self.metrics['rate_caveat']})"
        if self.scores.event_scorer and events and events["hours"] and events["seizures"]:
            curve = self.scores.event_scorer.aligned_curve
            points = list(zip(curve.false_alarms_per_day, curve.sensitivity, strict=True))
            chosen = points[curve.thresholds.index(0.5)]
            return Plot(caption, partial(curves.trade_off, points, chosen, curves.BUDGET_ALARMS))
        if "warnings" not in self.metrics:
            return None
        rule = AlarmRule.of(self.scores.config)
        rates = [alarm_metrics(self.scores.scorer.counts(threshold).values(), rule) for threshold in _ALARM_THRESHOLDS]
        points = [(values["false_alarms_per_hour"], values["alarm_sensitivity"]) for values in rates]
        chance = [values["chance_sensitivity"] for values in rates]
        chosen = self.metrics["pooled"]["false_alarms_per_hour"], self.metrics["pooled"]["alarm_sensitivity"]
        return Plot(caption, partial(curves.trade_off, points, chosen, METRICS["false_alarms_per_hour"].title, chance))

    def curves(self) -> dict[str, Plot]:
        """Return the figures that the page and the paper share, by the name of their file in the paper's folder."""
        plots = {}
        if trade_off := self._trade_off():
            plots["trade-off"] = trade_off
        labelled = self.scores.labelled
        labels = class_numbers(labelled["label"], self.classes)
        if len(set(labels)) > 1:
            probabilities = self.scores.probabilities(labelled)
            windows = labels, probabilities, self.classes
            counts = np.array(self.metrics["confusion"])
            plots["roc"] = Plot("ROC curve, all test windows", partial(curves.roc, *windows, labelled["fold"].values))
            plots["precision-recall"] = Plot("Precision against recall", partial(curves.precision_recall, *windows))
            plots["confusion"] = Plot("Confusion matrix", partial(curves.confusion, counts, self.classes))
            if len(self.classes) == 2:
                draw = partial(curves.calibration, labels, probabilities[:, 1])
                plots["calibration"] = Plot("Calibration, with both classes weighed alike", draw)
        for kind, (peak, why) in read_explanations(fold_files(self.run, EXPLANATIONS_FILE)).items():
            title = f"A typical {kind}, with a score of {peak:.2f}"
            draw = partial(eeg.explanation, why, self.run.config.transform.planes, title)
            plots[f"why-{kind.replace(' ', '-')}"] = Plot(f"What the network saw of a typical {kind}. {why.text}", draw)
        if histories := [read_json(path) for path in fold_files(self.run, "history.json")]:
            draw = partial(curves.training, histories, self.run.config.train.loss)
            plots["training"] = Plot("Training curves, a line per fold", draw)
        return plots

    def _warnings_of(self, patient: str, scorer: AlarmScorer) -> Plot:
        """Plot the patient's longest run of files, with a seizure if one has any. The bars count all their files."""
        by_first_file = defaultdict(list)  # the folds of a personalised model share one run of files
        for clock, matching in scorer.matched:
            if clock.patient == patient:
                by_first_file[clock.facts[0].name].append((clock, matching))
        parts = max(by_first_file.values(), key=lambda run: (len(run[0][0].seizures) > 0, len(run[0][0].moments)))
        seizures = parts[0][0].seizures.tolist()
        times = np.concatenate([clock.moments for clock, _ in parts])
        scores = np.concatenate([clock.scores for clock, _ in parts])
        order = np.argsort(times)
        folds = self.predictions.loc[self.predictions["patient"] == patient, "fold"]
        threshold = np.median([self.scores.decisions[fold].threshold for fold in folds.unique()] or [np.nan])
        alarms = [alarm for _, matching in parts for alarm in matching.alarms]
        values = self.metrics["per_patient"][patient]
        shares = {"model": values["alarm_sensitivity"], "chance": values["chance_sensitivity"]}
        warned_of, false_alarms, possible, _ = run_summary.patient_counts(self.metrics, patient).values()
        return Plot(
            f"{patient}: {warned_of} seizures warned of; {false_alarms} false in the {possible} open to one",
            partial(timelines.warnings, times[order], scores[order], threshold, seizures, alarms, shares),
        )

    def warnings(self) -> list[Plot]:
        """Return a predictor's alarms and seizures over time, for each patient."""
        if "warnings" not in self.metrics or not isinstance(scorer := self.scores.scorer, AlarmScorer):
            return []
        patients = list(self.metrics["warnings"]["per_patient"])
        return [self._warnings_of(patient, scorer) for patient in patients[:_MOST_WARNED]]

    def _detections_in(self, facts: RecordingInfo) -> list[tuple[float, float]]:
        """Return the start and end of each detection in one recording, in the recording's own time."""
        spans = []
        for counter in self.scores.event_scorer.counters if self.scores.event_scorer else []:
            detections = counter.detections
            for span, number in zip(detections, counter.recording_of(detections), strict=True):
                if counter.recordings[number].facts is facts:
                    spans.append(tuple(span - counter.offsets[number]))
        return spans

    def _shown_patients(self) -> list[str]:
        """Return a detector's worst patients; for other tasks, patients spread evenly from the worst to the best."""
        if "events" in self.metrics:
            return run_summary.worst_first(self.metrics)[:_MOST_TIMELINES]
        patients = self.metrics["per_patient"]
        names = [name for name, values in patients.items() if values.get("roc_auc") is not None] or list(patients)
        ranked = sorted(names, key=lambda name: patients[name].get("accuracy") or 0)
        places = np.unique(np.linspace(0, len(ranked) - 1, _MOST_TIMELINES).round().astype(int))
        return [ranked[place] for place in places] if ranked else []

    def _timeline(self, facts: RecordingInfo) -> Plot:
        rows = self.predictions[self.predictions["recording"] == facts.name]
        caption = f"{facts.patient}: {facts.name}"
        if "events" not in self.metrics:
            stages = class_numbers(rows["label"], self.classes), class_numbers(rows["predicted"], self.classes)
            return Plot(caption, partial(timelines.hypnogram, rows["start_s"].to_numpy(), *stages, self.classes))
        middles = ((rows["start_s"] + rows["end_s"]) / 2).to_numpy()
        scores = middles, rows["score"].to_numpy(), self.scores.decisions[rows["fold"].iloc[0]].threshold
        spans = facts.seizures or [], self._detections_in(facts)
        return Plot(caption, partial(timelines.detections, *scores, *spans, facts.duration_s))

    def timelines(self) -> list[Plot]:
        """Return the scores or sleep stages of a few patients' longest recording, with a seizure if there is one."""
        plots = []
        for patient in self._shown_patients():
            names = set(self.predictions.loc[self.predictions["patient"] == patient, "recording"].unique())
            if recordings := [facts for facts in self.scores.recordings if facts.name in names]:
                plots.append(
                    self._timeline(max(recordings, key=lambda facts: (bool(facts.seizures), facts.duration_s)))
                )
        return plots

    def examples(self, hardest: bool) -> Plot | None:
        """Return a few of the network's input images of each class: random ones, or the `hardest`."""
        windows = []
        for path in fold_files(self.run, "examples.npz"):
            with np.load(path) as stored:
                arrays = dict(stored)
            freqs = arrays.pop("freqs")
            for index in np.flatnonzero(arrays["is_miss"] == hardest):
                window = {key: values[index] for key, values in arrays.items()}
                title = f"{self.classes[window['label']]}, given {window['probability']:.2f}"
                windows.append(window | {"freqs": freqs, "title": title})
        if hardest:
            windows.sort(key=lambda window: window["probability"])
            caption = (
                "The true class got the least probability here. "
                "The outline is the saliency: the tenth of the image that the answer depends on most."
            )
        else:
            windows = [windows[index] for index in np.random.default_rng(0).permutation(len(windows))]
            caption = "Test windows of each class: log power, maximum over channels"
        shown = []
        for label in range(len(self.classes)):
            shown += [window for window in windows if window["label"] == label][:_EXAMPLES_PER_CLASS]
        return Plot(caption, partial(eeg.examples, shown, self.run.config.windows.length_s, hardest)) if shown else None

    def features(self) -> Table | None:
        """Return a feature method's best features, by their medians over the folds."""
        tables = [read_csv(path, ("feature",)) for path in fold_files(self.run, "features.csv")]
        if not tables:
            return None
        medians = pd.concat(tables).groupby("feature").median().sort_values("anova_f", ascending=False)
        if "elimination_rank" in medians:
            medians = medians.sort_values("elimination_rank", kind="stable")
        medians["anova_p"] = medians["anova_p"].map("{:.1e}".format)
        titles = {"anova_f": "ANOVA F", "anova_p": "p", "elimination_rank": "elimination rank"}
        return Table(medians.head(_MOST_FEATURES).reset_index().rename(columns=titles).to_dict("records"))

    def channels(self) -> list[Plot | Table | None]:
        """Return the scalp map and the table of a feature method's metrics on each channel and region alone."""
        tables = [read_csv(path, ("kind", "name")) for path in fold_files(self.run, "channels.csv")]
        if not tables:
            return []
        means = pd.concat(tables).groupby(["kind", "name"], sort=False).mean().reset_index()
        aucs = {row.name: row.roc_auc for row in means.dropna().itertuples() if eeg.is_on_scalp_map(row.name)}
        scalp_map = Plot("Scalp map, nose up", partial(eeg.scalp_map, aucs, METRICS["roc_auc"].title))
        titles = {key: metric.title for key, metric in METRICS.items()}
        return [scalp_map if aucs else None, Table(means.rename(columns=titles).to_dict("records"))]

    def folds(self) -> Table:
        """Return a row for each fold, with its patients and its decision rule."""
        rows = [
            {
                "fold": record.fold,
                "test": join_some(record.test_patients, 4),
                "validation": join_some(record.validation_patients, 4),
                "threshold": f"{record.decision.threshold:.4g}",
                "smoothing": record.decision.smoothing,
                "chosen by": record.decision.chosen_by,
                "imbalance": record.imbalance_ratio,
                "training (s)": record.training_s,
            }
            for record in finished_folds(self.run).values()
        ]
        return Table(rows)


def write_run_report(run: Run, scores: ScoreTable, metrics: Metrics, publish: bool) -> Path:
    """Draw a run's scores and metrics as its page, and return the page's path. `publish` adds the folder `paper`."""
    page = RunPage(run, scores, metrics)
    if publish or (run.path / PAPER_FOLDER).exists():  # a paper never keeps older results than its run
        publish_run(run.path / PAPER_FOLDER, metrics, page.curves())
    return write_page(
        run.path / "report.html",
        "run.html",
        title=f"{metrics['task'].capitalize()}: {run.path.resolve().name}",
        metrics=metrics,
        summary=run_summary,
        page=page,
        config=(run.path / "config.yaml").read_text(encoding="utf-8"),
    )
