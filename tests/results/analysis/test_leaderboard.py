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
    return " ".join(table(out, **options).split())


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


def test_verdicts_use_paired_seeds_and_first_order_rows_never_win(tmp_path):
    # The seeds differ by far more than the methods do.
    lozo = [0.61, 0.72, 0.81, 0.55, 0.66, 0.9, 0.7]
    wobble = [1, -1, 0, 1, -1, 0, 0]
    for method, gap, size in (("lozo", 0, 0), ("mezo", 0.02, 1e-3), ("fzoo", 1e-4, 1e-3)):
        scores = [score - gap + size * w for score, w in zip(lozo, wobble, strict=True)]
        write_scores(tmp_path, method, scores)
    write_scores(tmp_path, "conmezo", [0.623, 0.70, 0.803, 0.557, 0.653, 0.887, 0.7])
    write_scores(tmp_path, "adamw", [0.95] * 7, first_order=True)
    found = cells(tmp_path)
    assert [label for (label, _), cell in found.items() if cell["best"]] == ["lozo"]
    assert {label: (c["verdict"], c["tied_with_best"]) for (label, _), c in found.items()} == {
        "lozo": ("best", True),
        "fzoo": ("level", True),
        "conmezo": ("undecided", True),
        "mezo": ("behind", False),
        "adamw": (None, False),
        "zero-shot": (None, False),
    }
    more = f"{found['conmezo', 'sst2']['more_seeds']:.0f}"
    assert (
        "Verdict on sst2: lozo has the best mean. Behind: mezo. "
        "Level with it, within 1 point: fzoo. "
        f"Undecided: conmezo (about {more} more seeds would settle it)."
    ) in prose(tmp_path)
    assert all(f" {mark} |" in prose(tmp_path) for mark in ("▼", "≈")) and "?+" not in prose(
        tmp_path
    )
    assert cells(tmp_path, margin=0.01)["fzoo", "sst2"]["verdict"] == "undecided"
    assert found["lozo", "sst2"]["difference"] == pytest.approx(0.02)
    assert "adamw (first-order)" in prose(tmp_path)


@pytest.mark.parametrize("seeds", [1, 2, 3])
def test_few_seeds_promise_no_verdict_and_show_no_speed_up(tmp_path, seeds):
    write_scores(tmp_path, "mezo", [0.70, 0.74, 0.72][:seeds])
    write_scores(tmp_path, "conmezo", [0.78, 0.76, 0.80][:seeds])
    text = prose(tmp_path)
    assert ("more seeds would settle it" in text) == (seeds > 1)
    assert ("Undecided: mezo (too few seeds to say how many would" in text) == (seeds == 1)
    assert ("With under 3 seeds, ConMeZO is not shown to differ in speed." in text) == (seeds < 3)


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
    assert "| hizoo | 40.0 ± 56.6 (1 failed, 1 oom) | 1 failed ▼ | incomplete |" in text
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
    assert (cell["mean"], cell["speedup_steps"]) == (0.7, 1)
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


@pytest.mark.parametrize(("ratio", "is_named"), [(2.0, False), (3.0, True)])
def test_a_slower_machine_is_not_taken_for_a_wrong_price(tmp_path, ratio, is_named):
    write_priced(tmp_path, "mezo", [1, 2], "one CPU", 1.0)
    write_priced(tmp_path, "mezo", [3], "an abacus", 2.0)
    write_priced(tmp_path, "lozo", [1, 2, 3], "an abacus", ratio)
    text = prose(tmp_path)
    assert ("Real steps of" in text) == ("lozo cost 1.50 times their price" in text) == is_named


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


def test_the_objective_speed_up_waits_for_an_evaluation(tmp_path):
    for method, rate in (("mezo", 1), ("conmezo", 2.45), ("lozo", 0.5)):
        for seed in (1, 2):
            values = [seed * math.exp(-rate * step / 10) for step in range(101)]
            for task in ("released", "stated"):
                run = info(method, task, seed, metric="objective")
                write_run(tmp_path, run, curve(values, range(101), objective=True))
    found = cells(tmp_path)
    assert found["conmezo", "released"]["steps_to_reach"] == math.ceil(100 / 2.45)
    assert found["conmezo", "released"]["best"] and ("mezo", "average") not in found
    assert found["lozo", "released"]["reach"] == "not reached"
    assert "41 (2.44×)" in prose(tmp_path) and f"{1.5 * math.exp(-10):.2e}" in prose(tmp_path)

    blown = info("conmezo", "released", 3, metric="objective", status="diverged")
    write_run(tmp_path, blown, curve([1, 1e-30], objective=True))
    cell = cells(tmp_path)["conmezo", "released"]
    assert (cell["mean"], cell["best"], cell["reach"]) == (None, False, "diverged")


def test_seeds_evaluated_at_different_steps_are_lined_up_by_evaluation(tmp_path):
    timed = {"budget": "wallclock", "limit": 1}
    write_run(tmp_path, info(**timed), curve([0.5, 0.6, 0.7, 0.7], [0, 40, 80, 120]))
    write_run(tmp_path, info("lozo", **timed), curve([0.5, 0.8, 0.8], [0, 10, 50]))
    write_run(tmp_path, info("lozo", seed=2, **timed), curve([0.5, 0.7, 0.8], [0, 20, 60]))
    found = cells(tmp_path)
    # Both seeds ran 10 steps by their first evaluation. MeZO was at its final score by step 80.
    assert found["lozo", "sst2"]["steps_to_reach"] == 10
    assert found["lozo", "sst2"]["speedup_forwards"] == 8
    assert found["mezo", "sst2"]["speedup_seconds"] == 1


@pytest.mark.parametrize(
    ("mezo", "reason"), [(0.4, "no better than it started"), ("oom", "ran out of memory")]
)
def test_no_speed_up_over_a_mezo_that_got_nowhere(tmp_path, mezo, reason):
    write_scores(tmp_path, "mezo", [mezo])
    write_scores(tmp_path, "conmezo", [0.9])
    assert cells(tmp_path)["conmezo", "sst2"]["speedup_steps"] is None
    assert reason in prose(tmp_path)


def test_a_cost_to_reach_is_one_that_most_seeds_ran_and_has_an_interval(tmp_path):
    timed = {"budget": "wallclock", "limit": 1}
    for seed, (pace, last) in enumerate([(10, 0.7), (11, 0.71), (50, 0.9), (9, 0.69), (10, 0.7)]):
        write_run(tmp_path, info(seed=seed, **timed), curve([0.5, 0.6, 0.72], [0, 50, 100]))
        ours = curve([0.5, 0.6, last], [0, pace, 2 * pace])
        write_run(tmp_path, info("lozo", seed=seed, **timed), ours)
    lozo = cells(tmp_path)["lozo", "sst2"]
    assert (lozo["steps_to_reach"], lozo["speedup_steps"]) == (20, 5)
    # Without its lucky seed it does not get there.
    assert (lozo["steps_to_reach_low"], lozo["steps_to_reach_high"]) == (10, None)
    assert lozo["speedup_steps_low"] == 0 and "20 [10, never] (5.00×)" in prose(tmp_path)


def write_losses(out, method, losses, **fields):
    for seed, loss in enumerate(losses):
        rows = [*curve([0.5], test_loss=2.0, best=1), *curve([0.6], [100], test_loss=loss)]
        status = "diverged" if math.isnan(loss) else "done"
        write_run(out, info(method, seed=seed, status=status, **fields), rows)


def test_loss_decides_what_equal_scores_cannot(tmp_path):
    write_losses(tmp_path, "mezo", [0.91, 0.82, 0.93, 0.84, 0.95])
    write_losses(tmp_path, "lozo", [0.6, 0.52, 0.62, 0.55, 0.65])
    write_losses(tmp_path, "hizoo", [0.1, 0.1, 0.1, 0.1, math.nan])
    assert cells(tmp_path)["mezo", "sst2"]["verdict"] != "behind"
    found = cells(tmp_path, metric="loss")
    assert found["lozo", "sst2"]["mean"] == pytest.approx(0.588) and found["lozo", "sst2"]["best"]
    assert found["hizoo", "sst2"]["mean"] is None and found["zero-shot", "sst2"]["mean"] == 2
    assert found["hizoo", "sst2"]["verdict"] == "undecided"
    assert "Test loss (lower is better)" in prose(tmp_path, metric="loss")
    write_losses(tmp_path / "two", "mezo", [0.91, 0.82, 0.93, 0.84, 0.95])
    write_losses(tmp_path / "two", "lozo", [0.6, 0.52, 0.62, 0.55, 0.65])
    assert "lozo is best. Behind: mezo." in prose(tmp_path / "two", metric="loss")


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
