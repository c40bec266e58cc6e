import pytest

import ictal
from ictal.formats.source import Event
from ictal.labels.events_file import write_events


def score(tmp_path, files):
    for name, sides in files.items():
        for side, events in zip(("true", "found"), sides, strict=True):
            (tmp_path / side).mkdir(exist_ok=True)
            if events is not None:
                write_events(tmp_path / side / f"{name}_events.tsv", [Event(*event) for event in events], 3600, None)
    return ictal.score(tmp_path / "true", tmp_path / "found")


@pytest.mark.parametrize(
    ("true", "found", "sensitivity", "false_a_day"),
    [
        ([(1000, 1040)], [(965, 975)], 1, 0),  # within 30 s before
        ([(1000, 1040)], [(950, 965)], 0, 24),
        ([(1000, 1040)], [(1095, 1110)], 1, 0),  # within 60 s after
        ([(1000, 1040)], [(2000, 2010), (2090, 2100)], 0, 24),  # under 90 s apart: one event
        ([(1000, 1600)], [(1000, 1100)], 0.5, 0),  # over 300 s: two events
    ],
)
def test_event_rules(tmp_path, true, found, sensitivity, false_a_day):
    result = score(tmp_path, {"sub-a_run-1": (true, found)})["event_results"]
    assert (result["sensitivity"], result["fpRate"]) == pytest.approx((sensitivity, false_a_day))


def test_counts_sum_per_patient_and_patients_are_averaged(tmp_path):
    files = {
        "sub-a/sub-a_run-1": ([(100, 140)], [(120, 160)]),
        "sub-a/sub-a_run-2": ([], [(500, 510)]),
        "sub-b/sub-b_run-1": ([(100, 140)], None),
    }
    result = score(tmp_path, files)
    # a: 1 hit and 1 false in 2 h, so F1 2/3. b: no file, so F1 0 and no precision.
    events = {"sensitivity": 0.5, "precision": 0.5, "f1": 1 / 3, "fpRate": 6, "f1_std": 1 / 3, "fpRate_std": 6}
    assert {key: result["event_results"][key] for key in events} == pytest.approx(events)
    # a: 20 of 40 s found, 30 s false.
    samples = {"sensitivity": 0.25, "precision": 0.4, "f1": 40 / 90 / 2, "fpRate": 180}
    assert {key: result["sample_results"][key] for key in samples} == pytest.approx(samples)
    assert result["missing"] == ["sub-b/sub-b_run-1_events.tsv"]
