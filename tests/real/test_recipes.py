import pytest

import zobench
from recipes.trec_between_evaluations import accuracies
from tests.real.conftest import MODELS
from zobench.cli import main
from zobench.results.store import load_runs


def test_rebuilt_weights_score_in_plain_transformers_as_the_run_did(pretrained, shared, tmp_path):
    pretrained("masked")
    data = shared / "data"
    command = (
        f"run --suite roberta --model {MODELS['masked']} --tasks trec --methods conmezo --seeds 13 "
        "--budget steps --limit 4 --device cpu --executor inline --set evaluations=1 "
        "--set batch_size=8 --set dev_size=2 --set lr=3e-5"
    )
    assert not main([*command.split(), "--data-dir", str(data), "--out", str(tmp_path)])
    (run,) = load_runs([tmp_path])
    before, after = run.curve["test_score"]
    assert abs(after - before) > 0.01, "so that the untrained weights would fail"
    assert dict(accuracies(tmp_path, data, "conmezo", [4])) == {4: pytest.approx(after, abs=0.003)}
    with pytest.raises(zobench.UsageError, match="from 0 to 4"):
        next(accuracies(tmp_path, data, "conmezo", [5]))
