"""The table type in its renderers, and the registry from which tables take their metrics."""

import math
import re
from pathlib import Path

import pandas as pd
import pytest
from archives import copy_of

from ictal.cli import main
from ictal.metrics import summary
from ictal.metrics.registry import COMPARISON, HEADLINE, METRICS, Metric
from ictal.reporting.table import RULE, Estimate, Table

TABLE = Table(
    [
        {"run": "=a & <b>", "never": None, "F1": Estimate(0.8214, deviation=0.05), "seizures": 3},
        RULE,
        {"run": "c", "F1": Estimate(math.nan), "gain": Estimate(0.02, (-0.01, 0.05), is_difference=True)},
    ]
)


def test_a_table_in_the_terminal():
    assert [line.rstrip() for line in str(TABLE).splitlines()] == [
        "run                F1  seizures                   gain",
        "=a & <b>  0.82 ± 0.05         3",
        "c                 n/a            +0.02 (-0.01 to 0.05)",
    ]


def test_a_table_as_html():
    html = TABLE.__html__()
    assert re.findall("<th>(.*?)</th>", html) == ["run", "F1", "seizures", "gain"]
    cells = re.findall("<td>(.*?)</td>", html)
    assert cells == ["=a &amp; &lt;b&gt;", "0.82 ± 0.05", "3", "", "c", "n/a", "", "+0.02 (-0.01 to 0.05)"]


def test_a_table_as_latex():
    latex = TABLE.to_latex("50% of them", "runs")
    assert r"\caption{50\% of them}\label{tab:runs}" in latex
    assert latex.partition("\\toprule\n")[2].splitlines()[:5] == [
        r"run & F1 & seizures & gain \\",
        r"\midrule",
        r"=a \& \textless{}b\textgreater{} & 0.821 $\pm$ 0.050 & 3 &  \\",
        r"\midrule",
        r"c & -- &  & +0.020 (-0.010 to 0.050) \\",
    ]


def test_a_table_as_csv_keeps_every_digit_and_column(tmp_path):
    TABLE.write_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == [
        "run,never,F1,F1 s.d.,seizures,gain,gain low,gain high",
        "'=a & <b>,,0.8214,0.05,3.0,,,",
        "c,,,,,0.02,-0.01,0.05",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("prominence", [COMPARISON, HEADLINE])
def test_a_metric_that_is_computed_and_listed_is_shown_everywhere(prominence, once, tmp_path, monkeypatch, capsys):
    window_metrics = summary.window_metrics
    monkeypatch.setattr(summary, "window_metrics", lambda *windows: window_metrics(*windows) | {"youden": 0.375})
    metric = Metric("youden", "Youden index", "window", prominence, format="{:.4f}".format)
    monkeypatch.setitem(METRICS, "youden", metric)
    monkeypatch.setattr("ictal.reporting.paper.save_for_paper", lambda *_: None)
    monkeypatch.chdir(copy_of("321597b", once, tmp_path) / "comparison")

    assert main(["report", ".", "--publish"]) == 0
    assert set(pd.read_csv("seeds.csv").query("figure == 'youden'")["mean"]) == {0.375}
    capsys.readouterr()
    assert pd.read_csv("comparison.csv")["youden"].tolist() == [0.375, 0.375]
    for page in ("report.html", "seed=0/report.html"):
        assert "Youden index" in Path(page).read_text() and "<td>0.3750" in Path(page).read_text()
    for table in ("paper/runs", "paper/patients", "seed=0/paper/patients", "seed=0/paper/folds"):
        assert pd.read_csv(f"{table}.csv")["window Youden index"][0] == 0.375
        assert "Youden" in Path(f"{table}.tex").read_text()

    assert main(["report", "seed=0"]) == 0
    assert bool(re.search(r"Youden index +0\.3750", capsys.readouterr().out)) == (prominence == HEADLINE)
