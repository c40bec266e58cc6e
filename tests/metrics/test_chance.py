"""A detector against its own alarms at random times."""

import itertools
import math

import numpy as np
import pytest
from scored import event_scorer, facts, flagged, made_up_run

import ictal
from ictal.cli import main
from ictal.data.info import Postictal
from ictal.inference.decision import Decision
from ictal.metrics import chance, szcore
from ictal.metrics.counts import ScoredRecording

HEAD = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"
SIX_SEIZURES = [(200 + 600 * number, 60) for number in range(6)]


@pytest.fixture
def score(tmp_path, capsys):
    """Return the chance level and the printed text for equal files of one patient. Spans are (onset, duration)."""

    def score(n_files, length_s, seizures, alarms):
        for (side, spans), number in itertools.product((("true", seizures), ("found", alarms)), range(n_files)):
            path = tmp_path / side / f"sub-1/sub-1_run-{number}_events.tsv"
            path.parent.mkdir(parents=True, exist_ok=True)
            rows = [f"{onset}\t{duration}\tsz\tn/a\tn/a\tn/a\t{length_s}\n" for onset, duration in spans]
            path.write_text(HEAD + "".join(rows))
        assert main(["score", str(tmp_path / "true"), str(tmp_path / "found")]) == 0
        return ictal.score(tmp_path / "true", tmp_path / "found")["chance"], capsys.readouterr().out

    return score


def test_an_alarm_that_never_stops_is_chance(score):
    result, said = score(4, 3600, SIX_SEIZURES, [(0, 3600)])
    assert result["sensitivity"] == result["p_value"] == 1 and "not distinguishable from chance" in said


def test_each_timeline_is_shifted_by_itself(score):
    result, said = score(4, 3600, SIX_SEIZURES, SIX_SEIZURES)
    # Shifted, a 60 s alarm finds a 60 s seizure in 210 of every 600 s.
    assert result["sensitivity"] == pytest.approx(0.35, abs=0.03)
    assert result["p_value"] == pytest.approx(0.35**4, abs=0.01) and "distinguishable" not in said


@pytest.mark.parametrize(
    ("n_files", "length_s", "seizure", "alarm"),
    [
        (20, 100, (0, 60), (0, 60)),  # clips
        (20, 100, (0, 60), (70, 10)),
        (1, 1000, (400, 60), (900, 10)),  # one seizure is too few
        (1, 2800, (400, 20), (370, 110)),  # the labels would pass, but not these longer, faultless alarms
    ],
)
def test_where_a_perfect_detector_would_fail_no_p_value_is_given(score, n_files, length_s, seizure, alarm):
    result, said = score(n_files, length_s, [seizure], [alarm])
    assert result == {"sensitivity": None, "f1": None, "p_value": None} and "cannot be tested" in said


@pytest.mark.parametrize(("pause_s", "is_testable"), [(5, True), (3600, False)])
def test_files_that_follow_one_another_are_one_timeline(pause_s, is_testable):
    files = [(facts("seizure", 60, [(0, 60)], "p"), flagged(60, (0, 60)))]
    files.append((facts("background", 9000, [], "p", offset_s=60 + pause_s), flagged(9000)))
    p_value = made_up_run(files).scorer.chance["p_value"]
    assert p_value < 0.05 if is_testable else math.isnan(p_value)


def test_without_a_shift_the_counts_are_szcores():
    rng = np.random.default_rng(0)
    for _ in range(50):
        seizures, alarms = (np.sort(rng.choice(9000, 2 * n, replace=False)).reshape(-1, 2) for n in (4, 12))
        matching = szcore.match(seizures, alarms)
        tolerated = szcore.with_tolerance(matching.seizures).clip(0, 9000)
        counts = chance._shifted_counts(tolerated, matching.alarms, 9000, np.zeros(1))
        assert counts.ravel().tolist() == [len(matching.detected), len(matching.false_alarms)]


def junk_run(rng, n_files, at_random):
    """Patients whose scores know nothing of their seizures: slow or fast, mostly quiet or mostly in alarm."""
    length_s = rng.choice([480, 1200, 3600])
    memory = rng.choice([1, 10, 60])
    recordings = []
    for person, file in itertools.product(range(rng.integers(1, 4)), range(n_files)):
        onsets = np.sort(rng.choice(length_s // 80, rng.integers(1, 4), replace=False)) * 80
        seizures = [(onset, onset + 40) for onset in (onsets.tolist() if at_random else [length_s // 2])]
        about = facts(f"{person}-{file}", length_s, seizures, str(person), timeline=len(recordings))
        starts = np.arange(0.0, length_s, 2)
        scores = np.convolve(rng.normal(size=len(starts) + memory - 1), np.ones(memory), "valid") / memory**0.5
        recordings.append(
            ScoredRecording(about, (0, length_s), Postictal([], []), starts, starts + 2, scores, np.zeros((0, 2)))
        )
    return event_scorer(recordings, Decision(step_s=2, threshold=rng.uniform(-1, 3)))


@pytest.mark.slow
@pytest.mark.parametrize(("n_files", "at_random"), [(2, True), (6, False)])
def test_models_without_skill_pass_in_at_most_one_run_of_twenty(n_files, at_random):
    rng = np.random.default_rng(48)
    p_values = np.array([junk_run(rng, n_files, at_random).chance["p_value"] for _ in range(200)])
    tested = p_values[~np.isnan(p_values)]
    assert len(tested) > 100 and np.mean(tested < 0.05) <= 0.05
