import math
import statistics

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.results.factories import cells, curve, info, tables, write_scores
from zobench.errors import UsageError
from zobench.results.api import report, table
from zobench.results.store import write_run


def prose(out, **options):
    return " ".join(table(out, **{"only": "all"} | options).split())


def test_means_average_zero_shot_and_cost(tmp_path):
    write_scores(tmp_path, "mezo", [0.6, 0.7, 0.9], peak_memory_bytes=300 * 2**20)
    write_scores(tmp_path, "mezo", [0.8, 0.8, 0.5], "trec", note="The data is generated.")
    found = cells(tmp_path)
    assert found["mezo", "sst2"]["std"] == pytest.approx(statistics.stdev([0.6, 0.7, 0.9]))
    assert found["mezo", "average"]["mean"] == pytest.approx(4.3 / 6)
    text = prose(tmp_path)
    assert "| mezo | 73.3 ± 15.3 | 70.0 ± 17.3 | 71.7 ± 2.9 | 100 | 10 | 300 |" in text
    assert "| zero-shot | 50.0 ± 0.0 |" in text
    assert "The data is generated." in text and "Settings: defaults." in text


def test_best_is_the_row_selected_on_dev_not_the_best_test_score(tmp_path):
    write_run(tmp_path, info(), curve([0.5, 0.9, 0.7, 0.6], best=2))
    assert cells(tmp_path)["mezo", "sst2"]["mean"] == 0.7
    assert cells(tmp_path, score="final")["mezo", "sst2"]["mean"] == 0.6
    assert "Too few seeds" in prose(tmp_path)


@pytest.mark.parametrize(
    ("budget", "slowest", "is_noted"),
    [("wallclock", 0.015, True), ("wallclock", 0.012, False), ("steps", 0.015, False)],
)
def test_a_timed_table_says_if_seeds_ran_at_different_speeds(tmp_path, budget, slowest, is_noted):
    for method, times in {"mezo": [0.01, slowest], "hizoo": [0.03, 0.03]}.items():
        for seed, seconds in enumerate(times):
            rows = curve([0.5, 0.7], seconds_per_step=seconds)
            write_run(tmp_path, info(method, seed=seed, budget=budget), rows)
    text = prose(tmp_path)
    assert ("The speed differed" in text) == is_noted == ("1.5 times (mezo on sst2)" in text)


@pytest.mark.parametrize(
    ("budget", "other", "is_noted"),
    [
        ("wallclock", {"lr": 2.0}, True),
        ("wallclock", {"rank": 8}, False),
        ("steps", {"lr": 2.0}, False),
    ],
)
def test_a_timed_tuning_says_if_like_trials_ran_at_different_speeds(
    tmp_path, budget, other, is_noted
):
    for changed, seconds in (({}, 0.01), (other, 0.015)):
        setting = {"lr": 1.0, "rank": 1} | changed
        trial = info("lozo", role="trial", budget=budget, hyperparameters=setting)
        write_run(tmp_path, trial, curve([0.5, 0.7], seconds_per_step=seconds))
    assert ("between trials by up to 1.5 times (lozo on sst2)" in prose(tmp_path)) == is_noted


@settings(max_examples=12)
@given(
    scores=st.lists(st.floats(0, 1), min_size=2, max_size=3),
    status=st.sampled_from(["diverged", "oom"]),
    score=st.sampled_from(["best", "final"]),
)
def test_breaking_down_never_improves_a_mean(tmp_path_factory, scores, status, score):
    def mean(outcomes):
        out = tmp_path_factory.mktemp("out")
        write_scores(out, "mezo", outcomes)  # A run that breaks down was at 0.99 just before.
        write_scores(out, "mezo", [0.7], "trec")
        return cells(out, score=score)["mezo", "average"]["mean"]

    assert mean([*scores[:-1], status]) <= min(mean(scores), mean(scores[:-1]))


def test_failed_and_missing_cells_are_shown_and_not_averaged(tmp_path):
    for task in ("sst2", "trec"):
        write_scores(tmp_path, "mezo", [0.6, 0.6, 0.6], task, task_fingerprint=task)
    write_scores(tmp_path, "lozo", [0.9, 0.9], task_fingerprint="sst2")
    write_scores(tmp_path, "hizoo", [0.8, "failed", "oom"], task_fingerprint="sst2")
    write_scores(
        tmp_path, "hizoo", ["failed"], "trec", error="Killed\nmore", task_fingerprint="trec"
    )
    text = prose(tmp_path)
    assert "| lozo | **90.0 ± 0.0 (n=2)** | missing | incomplete |" in text
    assert "| hizoo | 40.0 ± 56.6 (1 failed, 1 oom) | 1 failed | incomplete |" in text
    assert "Killed" in text and text.index("| mezo") < text.index("| lozo")
    assert cells(tmp_path)["lozo", "average"]["mean"] is None


@pytest.mark.parametrize(
    ("shared", "other", "reason"),
    [
        ({}, {"suite": "other"}, "suite (other)"),
        ({}, {"model": "large"}, "model (large)"),
        ({}, {"model_fingerprint": "abc"}, "model weights (abc)"),
        ({}, {"budget": "forwards"}, "budget (forwards)"),
        ({}, {"limit": 200}, "limit in steps (200)"),
        ({}, {"protocol": {"batch_size": 8}}, "protocol key batch_size (8)"),
        ({}, {"task_fingerprint": "abc"}, "data, declaration or scoring of sst2 (abc)"),
        ({"budget": "wallclock"}, {"hardware": "H100"}, "hardware (H100)"),
        ({"budget": "wallclock"}, {"limit": 2.5}, "limit of sst2 (2.5 s)"),
    ],
)
def test_unlike_runs_split_and_say_why(tmp_path, shared, other, reason):
    write_scores(tmp_path, "mezo", [0.6], **shared)
    write_scores(tmp_path, "mezo", [0.8], **shared | other)
    found = {each["cells"][0]["mean"]: each["apart_because"] for each in tables(tmp_path)}
    assert found[0.8] == reason and found[0.6]
    assert reason in prose(tmp_path)


def test_calibrated_limits_and_per_task_settings_share_a_row(tmp_path):
    for task, limit in (("sst2", 3), ("trec", 5)):
        own = {"hyperparameters": {"lr": limit}, "task_fingerprint": task}
        write_scores(tmp_path, "mezo", [0.6], task, budget="wallclock", limit=limit, **own)
    assert cells(tmp_path)["mezo", "average"]["mean"] == 0.6
    assert "sst2 3 s, trec 5 s" in prose(tmp_path)


def test_time_and_memory_are_not_pooled_over_hardware(tmp_path):
    for method in ("mezo", "lozo"):
        write_run(tmp_path, info(method), curve([0.5, 0.6]))
        fast = curve([0.5, 0.8], seconds_per_step=0.002)
        write_run(tmp_path, info(method, seed=2, hardware="H100"), fast)
    cell = cells(tmp_path)["lozo", "sst2"]
    assert cell["mean"] == 0.7
    assert cell["ms_per_step"] is cell["seconds_to_reach"] is None
    assert "| mezo | H100 | 100 | 2 |" in prose(tmp_path)


def write_priced(out, method, seeds, hardware, price_ratio):
    keys = {"budget": "wallclock", "limit": 1, "price": {"hardware": "one CPU", "mezo": 0.01}}
    keys |= {"hardware": hardware, "price_ratio": price_ratio}
    for seed in seeds:
        write_run(out, info(method, seed=seed, **keys), curve([0.5, 0.7]))


def test_priced_runs_keep_their_seconds_on_any_hardware(tmp_path):
    write_priced(tmp_path, "mezo", [1], "one CPU", 1.0)
    write_priced(tmp_path, "lozo", [1], "an abacus", 1.0)
    text = prose(tmp_path)
    assert "| lozo | **70.0** | 100 | 10 |" in text and "different hardware" not in text
    page = report([tmp_path], tmp_path / "report").read_text(encoding="utf-8")
    assert "not comparable" not in page and "On an abacus" not in page


def test_other_settings_or_source_make_other_rows(tmp_path):
    for task, tuned in (("sst2", 0.1), ("trec", 0.2)):
        write_scores(tmp_path, "mezo", [0.6], task, hyperparameters={"lr": 0.5, "eps": 1})
        best = {"lr": tuned, "eps": 1.0}
        write_scores(tmp_path, "mezo", [0.8], task, hyperparameters=best, settings="tuned")
        for source, score in (("aaa", 0.1), ("bbb", 0.2)):
            write_scores(tmp_path, "mine", [score], task, method_fingerprint=source)
    means = {label: c["mean"] for (label, task), c in cells(tmp_path).items() if task == "average"}
    assert means == {
        "mezo (lr tuned per task)": 0.8,
        "mezo (lr=0.5)": 0.6,
        "mine (source=bbb)": 0.2,
        "mine (source=aaa)": 0.1,
        "zero-shot": 0.5,
    }


def test_a_repeat_counts_once_and_run_ids_restrict(tmp_path):
    write_run(tmp_path, info(run_id="a", status="failed"), [])
    write_run(tmp_path, info(run_id="b", disturbed=True), curve([0.5, 0.9]))
    write_run(tmp_path, info(run_id="c"), curve([0.5, 0.6]))
    write_run(tmp_path, info(run_id="d", seed=2, role="trial"), curve([0.5, 1.0]))
    cell = cells(tmp_path)["mezo", "sst2"]
    assert (cell["mean"], cell["seeds"], cell["failed"]) == (0.6, 1, 0)
    assert cells(tmp_path, run_ids=["b"])["mezo", "sst2"]["mean"] == 0.9
    with pytest.raises(UsageError, match="None of the runs"):
        table(tmp_path, run_ids=[])


def test_a_limit_of_zero_gives_the_zero_shot_row_alone(tmp_path):
    for method in ("mezo", "lozo"):
        write_run(tmp_path, info(method, limit=0), curve([0.4]))
    assert {key: cell["mean"] for key, cell in cells(tmp_path).items()} == {
        ("zero-shot", "sst2"): 0.4
    }


def test_flags_mark_the_rows_they_apply_to(tmp_path):
    write_scores(tmp_path, "busy", [0.6], disturbed=True)
    write_scores(tmp_path, "half", [0.6], update_share=0.49)
    write_scores(tmp_path, "fine", [0.6], update_share=0.5, experimental=True)
    for name, high in (("idle", 4.8), ("active", 5.2)):
        write_run(tmp_path, info(name), curve([0.5, 0.6], diagnostics={"h_min": 4, "h_max": high}))
    flags = {label: cell["flags"] for (label, _), cell in cells(tmp_path).items() if cell["flags"]}
    assert flags == {"busy": "disturbed", "half": "lost-updates", "idle": "idle-curvature"}
    text = prose(tmp_path)
    assert "| idle [3] |" in text and "really MeZO" in text and "fine (experimental)" in text


def write_losses(out, method, losses, **fields):
    for seed, loss in enumerate(losses):
        rows = [*curve([0.5], test_loss=2.0, best=1), *curve([0.6], [100], test_loss=loss)]
        status = "diverged" if math.isnan(loss) else "done"
        write_run(out, info(method, seed=seed, status=status, **fields), rows)


def test_loss_tells_apart_what_equal_scores_cannot(tmp_path):
    write_losses(tmp_path, "mezo", [0.91, 0.82, 0.93, 0.84, 0.95])
    write_losses(tmp_path, "lozo", [0.6, 0.52, 0.62, 0.55, 0.65])
    write_losses(tmp_path, "hizoo", [0.1, 0.1, 0.1, 0.1, math.nan])
    found = cells(tmp_path, metric="loss")
    assert found["lozo", "sst2"]["mean"] == pytest.approx(0.588) and found["lozo", "sst2"]["best"]
    assert found["hizoo", "sst2"]["mean"] is None and found["zero-shot", "sst2"]["mean"] == 2
    assert "Test loss (lower is better)" in prose(tmp_path, metric="loss")


def test_runs_without_a_test_loss_are_named(tmp_path):
    write_scores(tmp_path, "mezo", [0.6, 0.7])
    with pytest.raises(UsageError, match="format 1, which has no test loss"):
        table(tmp_path, metric="loss")
    write_losses(tmp_path, "lozo", [0.6, 0.5])
    assert "Left out: 2 runs stored in format 1" in prose(tmp_path, metric="loss")


RECORD = {"trials": 12, "budget": "steps", "limit": 100, "steps": 100, "forwards": 200}


@pytest.mark.parametrize(
    ("fields", "flag"),
    [
        ({"tuning": RECORD | {"limit": 50, "steps": 50}}, ""),
        ({"tuning": RECORD | {"limit": 49}}, "tuned-for-other-length"),
        ({"tuning": RECORD | {"limit": 201}}, "tuned-for-other-length"),
        ({"tuning": RECORD, "budget": "forwards", "limit": 401}, "tuned-for-other-length"),
        ({"tuning": RECORD | {"budget": "wallclock", "limit": 3}}, ""),
        (
            {"tuning": RECORD | {"budget": "wallclock", "steps": 30}, "budget": "wallclock"},
            "tuned-for-other-length",
        ),
        ({"tuning": RECORD | {"edges": ["lr"]}}, "tuning-edge"),
        ({"tuning": RECORD | {"source": "a"}, "method_fingerprint": "b"}, "tuned-for-other-source"),
        ({"tuning": RECORD, "hyperparameters": {"warmup_steps": 51}}, "mostly-warm-up"),
        ({"tuning": RECORD, "hyperparameters": {"warmup_steps": 50}}, ""),
    ],
)
def test_doubts_about_tuning_are_flagged(tmp_path, fields, flag):
    write_scores(tmp_path, "mezo", [0.6], settings="tuned", **fields)
    assert cells(tmp_path)["mezo", "sst2"]["flags"] == flag
    assert "Settings: tuned. Tuning: 12 trials of " in prose(tmp_path)


def test_timed_gpu_runs_of_format_1_are_not_ranked_against_faster_kernels(tmp_path):
    timed = {"budget": "wallclock", "config": {"device": "cuda", "dtype": "float16"}}
    write_scores(tmp_path, "mezo", [0.6], backend="triton", **timed)
    write_scores(tmp_path, "adamw", [0.9], backend="torch", first_order=True, **timed)
    assert len(tables(tmp_path)) == 1
    timed["config"] |= {"matmul": "float32"}
    write_scores(tmp_path, "conmezo", [0.7], backend="triton", **timed)
    assert sorted(len(each["cells"]) for each in tables(tmp_path)) == [2, 3]


def test_a_model_with_an_untrained_prefix_is_not_called_zero_shot(tmp_path):
    write_scores(tmp_path, "mezo", [0.6], protocol={"trainable": "prefix"})
    assert set(cells(tmp_path)) == {("mezo", "sst2"), ("start", "sst2")}


def test_options_that_change_speed_or_results_are_named(tmp_path):
    write_scores(tmp_path, "mezo", [0.6], protocol={"compile": True, "matmul": "tf32"})
    assert "Run with compile=true, matmul=tf32." in prose(tmp_path)
