"""The paper's suites from end to end, with small random models, on real text."""

import pytest

from tests.training.test_paper_suites import check_every_task


@pytest.mark.parametrize("suite", ["roberta", "opt"])
def test_every_task_trains_and_has_the_stock_models_loss(suite, run, shared, tmp_path):
    check_every_task(suite, run, tmp_path / "model", shared / "data", shared / "tokenizers/roberta")
