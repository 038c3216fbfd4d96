import pytest

from tests.results.factories import cells, curve, info, tables, write_scores
from zobench.errors import UsageError
from zobench.results.api import table
from zobench.results.store import write_run


def prose(out, **options):
    return " ".join(table(out, **options).split())


@pytest.fixture
def out(tmp_path):
    for task in ("sst2", "trec"):
        for method, score in (("mezo", 0.6), ("conmezo", 0.7), ("lozo", 0.65)):
            write_scores(tmp_path, method, [score, score + 0.02], task)
        for source, score in (("aaaa1111ff", 0.75), ("bbbb2222ff", 0.85)):
            write_scores(tmp_path, "mine", [score, score + 0.04], task, method_fingerprint=source)
    return tmp_path


def test_one_version_of_a_plugin_against_a_baseline_under_new_names(out):
    choices = {"methods": "mine@aaaa", "baseline": "conmezo", "tasks": ["trec"]}
    found = cells(out, rename=["mine=Ours (new)"], **choices)
    assert set(found) == {(label, "trec") for label in ("Ours (new)", "conmezo", "zero-shot")}
    assert found["Ours (new)", "trec"]["difference"] == pytest.approx(0.06)
    assert found["Ours (new)", "trec"]["method"] == "mine"
    text = prose(out, rename={"trec": "Questions"}, only="all", **choices)
    assert "| method | Questions | vs conmezo |" in text and "where conmezo ends" in text
    assert ("New", "sst2") in cells(out, rename="mine (source=bbbb2222)=New")


def test_a_setting_chooses_among_rows(tmp_path):
    for lr in (1e-3, 1e-4):
        write_scores(tmp_path, "mezo", [lr * 100], hyperparameters={"lr": lr})
    assert cells(tmp_path, methods="mezo@lr=1e-4")["mezo", "sst2"]["mean"] == 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "conmzo"}, "Did you mean 'conmezo'"),
        ({"methods": "mine@cc"}, "mine@aaaa1111, mine@bbbb2222"),
        ({"tasks": "sst5"}, "Choose from: sst2, trec"),
        ({"baseline": "hizoo"}, "Unknown method in these results"),
        ({"rename": "mezo"}, "old=New"),
        ({"rename": "mzo=A"}, "Did you mean 'mezo'"),
        ({"rename": "lozo=mezo"}, "Two rows or tasks would be called 'mezo'"),
        ({"only": "leaderbord"}, "Did you mean 'leaderboard'"),
        ({"only": "published"}, "needs --against"),
        ({"only": "hardware"}, "no hardware table"),
        ({"at": "soon"}, "Write 1500 for a step"),
        ({"at": 0}, "Write 1500 for a step"),
    ],
)
def test_wrong_choices_are_named(out, options, message):
    with pytest.raises(UsageError, match=message):
        table(out, **options)


@pytest.mark.parametrize(
    ("at", "expected"),
    [
        (50, 0.6),
        ("50 steps", 0.6),
        (74, 0.6),
        ("150forwards", 0.7),
        ("0.25s", 0.9),
        ("1,000", None),
        (24, None),
    ],
)
def test_at_reads_the_last_evaluation_by_then_and_never_a_later_one(tmp_path, at, expected):
    write_run(tmp_path, info(), curve([0.5, 0.9, 0.6, 0.7, 0.8], best=1))
    found = cells(tmp_path, at=at)
    assert (found["mezo", "sst2"]["mean"], found["zero-shot", "sst2"]["mean"]) == (expected, 0.5)
    text = prose(tmp_path, at=at)
    assert ("last evaluation by then: 50 steps" in text) == (at == 74)
    assert ("Left out: 1 run" in text) == (expected is None)


def test_at_counts_a_run_that_only_diverged_later_and_timed_evaluations_that_come_late(tmp_path):
    timed = {"budget": "wallclock", "limit": 1}
    write_run(tmp_path, info(**timed), curve([0.5, 0.6, 0.7], [0, 34, 66], seconds_per_step=0.015))
    write_run(tmp_path, info("lozo", status="diverged", **timed), curve([0.5, 0.8], [0, 60]))
    assert cells(tmp_path, at="0.5s")["mezo", "sst2"]["mean"] == 0.6
    assert cells(tmp_path, at="1s")["mezo", "sst2"]["mean"] == 0.7
    assert cells(tmp_path, at="1s")["lozo", "sst2"]["diverged"] == 1
    write_run(tmp_path, info("hizoo", status="diverged", **timed), curve([0.5, 0.8, 0.1]))
    assert cells(tmp_path, at="0.5s")["hizoo", "sst2"]["mean"] == 0.8


def test_unfinished_runs_show_on_request_and_decide_nothing(tmp_path):
    write_scores(tmp_path, "lozo", [0.9] * 5, status="unfinished")
    with pytest.raises(UsageError, match="--unfinished shows"):
        table(tmp_path)
    write_scores(tmp_path, "mezo", [0.6] * 5)
    assert ("lozo", "sst2") not in cells(tmp_path)
    found = cells(tmp_path, unfinished=True)
    assert (found["lozo", "sst2"]["mean"], found["mezo", "sst2"]["verdict"]) == (0.9, None)
    assert "90.0 ± 0.0 (5 unfinished)" in prose(tmp_path, unfinished=True)


def test_the_best_of_a_sweep_is_chosen_on_dev_for_each_task(tmp_path):
    swept = {"config": {"best_of_sweep": True}}
    for task, best in (("sst2", 1), ("trec", 2)):
        for lr in (1, 2, 3):
            rows = curve([0.5, lr / 10], dev_score=0.9 if lr == best else 0.8)
            write_run(tmp_path, info("lozo", task, hyperparameters={"lr": lr}, **swept), rows)
    (found,) = tables(tmp_path)
    assert [cell["mean"] for cell in found["cells"][:3]] == [0.1, 0.2, 0.15]
    assert "Of several settings, each task shows the best on dev: lozo 3." in found["remarks"]
