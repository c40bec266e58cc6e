"""A run's page: the figures that it draws from the run's scores and from what each fold stored."""

from collections import defaultdict
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.data.info import RecordingInfo
from ictal.inference.decision import AlarmRule
from ictal.metrics.alarms import AlarmScorer, alarm_metrics
from ictal.metrics.counts import SeizureScorer, mean_of_known
from ictal.metrics.registry import METRICS
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import Metrics, counted_unit
from ictal.metrics.windows import class_numbers
from ictal.reporting import run_summary, run_tables
from ictal.reporting.figures import curves, eeg, timelines
from ictal.reporting.figures.plot import Plot
from ictal.reporting.page import write_page
from ictal.reporting.paper import publish_run
from ictal.reporting.run_mistakes import mistakes_section
from ictal.reporting.table import Cells, Table
from ictal.runs.folder import PAPER_FOLDER, finished_folds, fold_files
from ictal.runs.mistakes import EXPLANATIONS_FILE, read_explanations
from ictal.runs.run import Run
from ictal.utils.errors import join_some
from ictal.utils.files import read_json
from ictal.utils.spreadsheet import read_csv
from ictal.utils.terminal import short_name

_MOST_TIMELINES = 6
_MOST_FEATURES = 25
_MOST_WARNED = 30
_EXAMPLES_PER_CLASS = 3
_ALARM_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def predictor_points(scorer: SeizureScorer, rule: AlarmRule) -> list[list[float]]:
    """Return the mean false-alarm rate, sensitivity and sensitivity by chance at each of a few thresholds."""
    points = []
    for threshold in _ALARM_THRESHOLDS:
        patients = [alarm_metrics([counts], rule) for counts in scorer.counts(threshold).values()]
        keys = "false_alarms_per_hour", "alarm_sensitivity", "chance_sensitivity"
        points.append([mean_of_known(values[key] for values in patients) for key in keys])
    return points


class RunPage:
    """The parts of a run's page that need more than its metrics. `templates/run.html` asks for each in turn."""

    def __init__(self, run: Run, scores: ScoreTable, metrics: Metrics) -> None:
        self.run = run
        self.scores = scores
        self.metrics = metrics
        self.predictions = scores.predictions
        self.classes = scores.classes

    def _trade_off(self) -> Plot | None:
        """Return the plot of sensitivity against false alarms. Both are means over patients, as in the run's table."""
        counts = self.metrics.get("counts")
        if not counts or not counts["true"] or not counts["seconds"]:
            return None
        if self.scores.event_scorer:
            keys = ["false_alarms_per_day", "event_sensitivity"]
            points = self.scores.event_scorer.mean_trade_off()
        else:
            keys = ["false_alarms_per_hour", "alarm_sensitivity"]
            points = predictor_points(self.scores.scorer, AlarmRule.of(self.scores.config))
        chosen = [self.metrics["mean"][key] for key in keys]
        draw = partial(curves.trade_off, points, chosen, [METRICS[key].title for key in keys])
        return Plot(f"Sensitivity against false alarms, {run_tables.mean_heading(self.metrics)}", draw)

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
            is_mean = self.metrics["mean"].get("roc_auc") is not None
            groups = pd.factorize(labelled["patient" if is_mean else "fold"])[0]
            caption = f"ROC curve of windows, {run_tables.mean_heading(self.metrics) if is_mean else run_tables.POOLED}"
            plots["roc"] = Plot(caption, partial(curves.roc, *windows, groups, is_mean, counted_unit(self.metrics)))
            plots["precision-recall"] = Plot("Precision-recall, pooled", partial(curves.precision_recall, *windows))
            plots["confusion"] = Plot("Confusion matrix, pooled", partial(curves.confusion, counts, self.classes))
            if len(self.classes) == 2:
                draw = partial(curves.calibration, labels, probabilities[:, 1])
                plots["calibration"] = Plot("Calibration, with both classes weighed alike", draw)
        for kind, (peak, why) in read_explanations(fold_files(self.run, EXPLANATIONS_FILE)).items():
            title = f"A typical {kind}, with a score of {peak:.2f}"
            config = self.run.config
            draw = partial(eeg.explanation, why, config.transform.planes, config.windows.length_s, title)
            plots[f"why-{kind.replace(' ', '-')}"] = Plot(f"What the network saw of a typical {kind}. {why.text}", draw)
        if histories := [read_json(path) for path in fold_files(self.run, "history.json")]:
            draw = partial(curves.training, histories, self.run.config.train.loss)
            plots["training"] = Plot("Training curves, a line per fold", draw)
        return plots

    def _warnings_of(self, patient: str, scorer: AlarmScorer) -> Plot:
        """Plot the patient's longest run of files, with a seizure if one has any."""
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
        length_s = max([times.max(), *(end_s for _, end_s in seizures)])
        draw = partial(timelines.scores_over_time, times[order], scores[order], threshold, seizures, alarms, length_s)
        return Plot(short_name(patient), draw)

    def warnings(self) -> list[Plot]:
        """Return a predictor's alarms and seizures over time, for each patient."""
        if "warnings" not in self.metrics or not isinstance(scorer := self.scores.scorer, AlarmScorer):
            return []
        patients = [name for name in run_tables.worst_first(self.metrics) if name in scorer.counts()]
        return [self._warnings_of(patient, scorer) for patient in patients[:_MOST_WARNED]]

    @cached_property
    def _alarms(self) -> pd.DataFrame:
        return self.scores.scorer.alarms_table()

    def _timeline(self, facts: RecordingInfo) -> Plot:
        rows = self.predictions[self.predictions["recording"] == facts.name]
        caption = f"{short_name(facts.patient)}: {short_name(facts.name)}"
        if "events" not in self.metrics:
            stages = class_numbers(rows["label"], self.classes), class_numbers(rows["predicted"], self.classes)
            return Plot(caption, partial(timelines.hypnogram, rows["start_s"].to_numpy(), *stages, self.classes))
        middles = ((rows["start_s"] + rows["end_s"]) / 2).to_numpy()
        scores = middles, rows["score"].to_numpy(), self.scores.decisions[rows["fold"].iloc[0]].threshold
        alarms = self._alarms[self._alarms["recording"] == facts.name]
        spans = facts.seizures or [], [(row.onset_s, row.onset_s + row.duration_s) for row in alarms.itertuples()]
        return Plot(caption, partial(timelines.scores_over_time, *scores, *spans, facts.duration_s))

    def timelines(self) -> list[Plot]:
        """Return the scores or sleep stages of the worst patients' longest recording, with a seizure if any has one."""
        plots = []
        for patient in run_tables.worst_first(self.metrics)[:_MOST_TIMELINES]:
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
        """Return a row for each fold, with its patients, and as much of its decision rule as the task has."""
        rows = []
        for record in finished_folds(self.run).values():
            decision = record.decision
            row: Cells = {"fold": record.fold}
            if self.metrics["per_patient"]:
                row["test"] = join_some(map(short_name, record.test_patients), 3)
                row["validation"] = join_some(map(short_name, record.validation_patients), 3)
            if len(self.classes) == 2:
                row |= {"threshold": f"{decision.threshold:.4g}", "chosen by": decision.chosen_by}
            if self.scores.has_events or decision.smoothing > 1:
                row["smoothing"] = decision.smoothing
            if self.scores.split.has_training:
                row |= {"class imbalance": record.imbalance_ratio, "training (s)": record.training_s}
            rows.append(row)
        return Table(rows)


def write_run_report(run: Run, scores: ScoreTable, metrics: Metrics, publish: bool) -> Path:
    """Draw a run's scores and metrics as its page, and return the page's path. `publish` adds the folder `paper`."""
    page = RunPage(run, scores, metrics)
    if publish or (run.path / PAPER_FOLDER).exists():  # a paper never keeps older results than its run
        publish_run(run.path / PAPER_FOLDER, metrics, page.curves())
    return write_page(
        run.path / "report.html",
        "run.html",
        title=f"Run: {run.path.resolve().name}",
        metrics=metrics,
        summary=run_summary,
        tables=run_tables,
        mistakes=partial(mistakes_section, run, scores, metrics),
        page=page,
        config=(run.path / "config.yaml").read_text(encoding="utf-8"),
    )
