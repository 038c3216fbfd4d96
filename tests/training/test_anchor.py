"""The large batch, cut by tokens as on a GPU."""

import pytest

from zobench.models.scoring.scorer import Scorer


def test_cutting_by_tokens_makes_fewer_passes_for_the_same_losses(run, monkeypatch, tmp_path):
    words = [("dull", "warm")[n % 2] + " story" * (1 + n // 4) + "." * (n % 4) for n in range(64)]
    lines = [f"{text},{n % 2}\n" for n, text in enumerate(words)]
    (tmp_path / "rows.csv").write_text("text,label\n" + "".join(lines))
    task = {"data": dict.fromkeys(["train", "validation"], str(tmp_path / "rows.csv"))}
    task |= {"template": "{text} It was {mask}.", "label_words": ["terrible", "great"]}
    keys = {"methods": "mezo-svrg,mezo", "batch_size": 2, "anchor_size": "all", "limit": 2}
    keys |= {"tasks": "own", "task": {"own": task}}
    counts, collate = [], Scorer.collate

    def counting(*args):
        batch = collate(*args)
        if len(batch) == 40:
            counts.append(len(batch.micro_batches))
        return batch

    monkeypatch.setattr(Scorer, "collate", counting)
    by_rows = run(**keys)
    for module in ("training.trainer", "harness.stored_runs"):
        monkeypatch.setattr(f"zobench.{module}.sizes_anchor_by_tokens", lambda *_: True)
    by_tokens = run(**keys)
    assert counts[0] == 20 > counts[-1]
    for column in ("train_loss", "dev_loss", "forwards"):
        assert by_tokens[column].tolist() == pytest.approx(by_rows[column], rel=1e-4, nan_ok=True)
    assert set(by_tokens.method[by_tokens.run_id != by_rows.run_id]) == {"mezo-svrg"}
