from studies.against_h100 import compare
from tests.models.tiny import save_masked


def test_measured_and_published_figures_are_side_by_side_and_labelled(shared, tmp_path):
    keys = {"tasks": "sst5", "data_dir": shared / "data", "train_size": 1, "dev_size": 1}
    model = save_masked(tmp_path / "tiny")
    text = compare("roberta", tmp_path / "out", 1, model=model, executor="inline", **keys)
    (mezo,) = [line for line in text.splitlines() if "| mezo " in line]
    assert "done" in mezo and "0.202" in mezo and "2178" in mezo
    assert "Measured: tiny on" in text and "Published: the ConMeZO paper" in text
