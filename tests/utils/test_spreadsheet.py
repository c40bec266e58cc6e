import numpy as np
import pandas as pd
import pytest

from ictal.utils.spreadsheet import read_csv, write_csv


@pytest.mark.filterwarnings("error")
def test_scores_come_back_to_the_last_bit(tmp_path):
    scores = np.random.default_rng(0).random(1000).astype(np.float32).astype(float)
    write_csv(tmp_path / "scores.csv", pd.DataFrame({"patient": "007", "score": scores}))
    assert read_csv(tmp_path / "scores.csv", ("patient",))["score"].tolist() == scores.tolist()
