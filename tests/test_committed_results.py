import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import zobench
from recipes.paper_curve import paper_curve
from recipes.result_set import tables, write_set
from recipes.trec_rows import are_the_studys, write_rows
from studies import wizo_speed
from tests.results.factories import curve, info, write_scores, write_tuning
from zobench.harness.plan import suite_settings
from zobench.harness.study.proposals import first_trials
from zobench.registry import find, find_all
from zobench.results.store import load_results, load_runs, write_run
from zobench.results.trials import rank_trials, ranked
from zobench.suites.reading import load_suite
from zobench.tensor_files import read_tree
from zobench.training.state.folder import OutputFolder

RESULTS = Path(__file__).parents[1] / "results"
SETS = sorted(each.name for each in RESULTS.iterdir() if each.is_dir())


@pytest.mark.parametrize("name", SETS)
def test_a_sets_tables_follow_from_its_parquet_and_it_is_described(name):
    committed = {p.name: p.read_text(encoding="utf-8") for p in (RESULTS / name).glob("*.md")}
    assert committed == tables(RESULTS / name), f"Run: python recipes/result_set.py results/{name}"
    assert f"]({name}/runs.md)" in (RESULTS / "README.md").read_text(encoding="utf-8")


def test_a_new_set_keeps_runs_and_trials_apart_and_is_drawn(tmp_path):
    write_scores(tmp_path / "a", "mezo", [0.6, 0.7])
    write_scores(tmp_path / "b", "conmezo", [0.8, 0.9])
    write_tuning(tmp_path / "b", methods=["mezo"])
    folder = tmp_path / "set"
    write_set(folder, [tmp_path / "a", tmp_path / "b"])
    for role in ("run", "trial"):
        stored = load_results([folder / f"{role}s.parquet"])
        assert set(stored.role) == {role} and stored.run_id.nunique() == 4
    assert "85.0 ± 7.1" in (folder / "runs.md").read_text(encoding="utf-8")
    assert "lr=0.001" in (folder / "trials.md").read_text(encoding="utf-8")
    assert {"leaderboard", "curves-sst2"} <= {path.stem for path in folder.glob("*.png")}


def test_the_papers_points_are_drawn_at_their_steps_and_at_ours_for_a_higher_rate(tmp_path):
    keys = {"model": "FacebookAI/roberta-large", "limit": 3000, "hyperparameters": {"lr": 2e-6}}
    write_run(tmp_path, info("mezo", "trec", **keys), curve([0.3, 0.7], steps=[0, 3000]))
    (axes,) = paper_curve(load_runs([tmp_path])).figure.axes
    published, rescaled = (bars.lines[0].get_xydata().astype(float) for bars in axes.containers)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, 30], [3000, 70]])
    np.testing.assert_allclose(published, [[1500, 46.6], [3000, 66.2]])
    np.testing.assert_allclose(rescaled, [[750, 46.6], [1500, 66.2], [3000, 80.3]])
    assert axes.get_ylim()[1] > 80.3 + 2.0, "the highest bar is cut off"


@pytest.fixture(scope="module")
def trec_table():
    cells = zobench.leaderboard(RESULTS / "laptop" / "runs.parquet", metric="loss")
    return cells[cells.kind == "method"].set_index("method")


def prose(path):
    return " ".join(path.read_text(encoding="utf-8").split())


def test_the_readmes_table_is_the_committed_one():
    cells = zobench.leaderboard(RESULTS / "h100" / "runs.parquet", metric="loss")
    front = prose(RESULTS.parent / "README.md").lower()
    for cell in cells[cells.kind == "method"].itertuples():
        speedup = f"{cell.speedup:.2f} ({cell.speedup_low:.2f} to {cell.speedup_high:.2f})"
        speedup = "1" if cell.method == "mezo" else speedup
        assert f"| {cell.method} | {speedup} | {cell.peak_mib:.0f} mib |" in front


def test_the_table_of_wizos_benchmark_follows_from_its_runs():
    table = wizo_speed.table(load_runs([RESULTS / "wizo-speed.parquet"]))
    assert "| wizo " in table and table in (RESULTS / "README.md").read_text(encoding="utf-8")


def test_the_results_page_quotes_the_committed_speed_ups(trec_table):
    rivals = trec_table.drop(["mezo", "adamw"])
    assert not (rivals.speedup_low > 1).any()
    assert set(rivals.index[rivals.speedup_high < 1]) == {"hizoo", "mezo-svrg"}
    assert list(rivals.speedup_covers) == 7 * ["rate and seeds"]
    width = np.sqrt(rivals.speedup_high / rivals.speedup_low).median()
    assert f"a factor of {width:.2f} either way" in prose(RESULTS / "README.md")


def test_the_papers_guide_quotes_the_committed_runs_on_roberta_large():
    conmezo, mezo = load_runs([RESULTS / "roberta-large-trec"])
    page = prose(RESULTS.parent / "docs/guides/paper.md")
    for run, name in ((conmezo, "ConMeZO"), (mezo, "MeZO, at twice the rate")):
        scores = dict(zip(run.curve["step"], 100 * run.curve["test_score"], strict=True))
        row = " | ".join(f"{scores[step]:.1f}" for step in (750, 1500, 3000))
        assert f"| Our {name} | {row} |" in page
    assert f"{conmezo.last('test_loss'):.3f} against {mezo.last('test_loss'):.3f}" in page


def test_the_runs_on_roberta_large_keep_the_losses_that_rebuild_them():
    folder = OutputFolder(RESULTS / "roberta-large-trec")
    losses = [read_tree(folder.replay(run.info.run_id))["losses"] for run in load_runs(folder.root)]
    assert list(map(len, losses)) == [2 * 3000, 2 * 3000]


def test_the_laptop_suite_defaults_to_the_settings_of_its_committed_table(trec_table):
    suite = load_suite("laptop").suite
    assert set(trec_table.index) == set(suite.tuned)
    for method, best in trec_table.hyperparameters.items():
        ours = suite.hyperparameters(method, "trec")
        assert ours.items() <= best.items() and "lr" in ours


def test_the_quick_suite_defaults_to_the_winners_of_its_committed_trials():
    suite = load_suite("quick").suite
    ranking = rank_trials(load_results([RESULTS / "quick" / "trials.parquet"]))
    winners = ranking[ranking["rank"] == 1]
    assert set(winners.method) == set(suite.tuned)
    for row in winners.itertuples():
        best, ours = json.loads(row.hyperparameters), suite.hyperparameters(row.method, row.task)
        assert ours.items() <= best.items() and "lr" in ours


def test_the_trec_studys_suite_file_begins_with_its_committed_trials():
    suite = load_suite(RESULTS / "laptop" / "search.toml").suite
    centres = suite_settings(suite, find_all(suite.methods))
    committed = ranked(load_runs([RESULTS / "laptop" / "trials.parquet"]))
    assert {(method, task) for task, method in committed} == centres.keys()
    for (method, task), (centre,) in centres.items():
        tried = [trial.hyperparameters for trial in committed[task, method]]
        first = first_trials(find(method), centre, suite)
        assert len(first) == 4 and all(setting in tried for setting in first), method


def test_the_studys_rows_are_rebuilt_from_a_trec_whose_splits_overlap(shared, tmp_path):
    train, test = (
        gzip.decompress((shared / f"data/trec/{name}.jsonl.gz").read_bytes()).splitlines(True)
        for name in ("train", "validation")
    )
    whole = tmp_path / "whole"
    (whole / "trec").mkdir(parents=True)
    (whole / "trec/train.jsonl").write_bytes(b"".join(train))
    (whole / "trec/test.jsonl").write_bytes(b"".join(test[:100] + train[:10] + test[100:]))
    write_rows(tmp_path / "data", whole)
    assert are_the_studys(tmp_path / "data") and not are_the_studys(whole)
    with pytest.raises(zobench.UsageError, match="exists already"):
        write_rows(whole, tmp_path / "data")
