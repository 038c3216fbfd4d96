import pytest

from tests.results.factories import cells, curve, info, write_scores
from zobench.errors import UsageError
from zobench.results.analysis.published import read_published
from zobench.results.api import table
from zobench.results.store import write_run

HEADER = "model,task,method,steps,metric,mean,std\n"
ROBERTA = {"model": "FacebookAI/roberta-large", "limit": 10000}


@pytest.fixture
def paper(pytestconfig):
    return pytestconfig.rootpath / "baselines" / "published.csv"


@pytest.mark.parametrize("model", ["FacebookAI/roberta-large", "roberta-large"])
def test_matching_figures_are_labelled_and_credited(tmp_path, paper, model):
    write_scores(tmp_path, "conmezo", [0.9, 0.92], **ROBERTA | {"model": model})
    text = " ".join(table(tmp_path, against=paper).split())
    assert "| conmezo | main, 10,000 steps | 91.0 ± 1.4 | 93.5 ± 0.7 |" in text
    assert "| mezo | main, 10,000 steps | not run | 92.8 ± 0.6 |" in text
    assert "Behric" in text and "adamw" not in text  # The paper gives no steps for AdamW.
    assert cells(tmp_path, against=paper)["mezo (published, main)", "sst2"]["mean"] == 0.928


@pytest.mark.parametrize(
    "other",
    [
        {"model": "someone/roberta-large"},
        {"limit": 9999},
        {"budget": "forwards"},
        {"task": "cb"},
        {"metric": "f1"},
        {"config": {"trainable": "lora"}},
    ],
)
def test_nothing_is_shown_unless_everything_matches(tmp_path, paper, other):
    write_scores(tmp_path, "mezo", [0.9], **ROBERTA | other)
    text = table(tmp_path, against=paper)
    assert "None is shown" in text and "92.8" not in text


def prose(out, against="paper"):
    return " ".join(table(out, against=against, only="published").split())


def test_a_point_on_a_curve_meets_our_score_at_that_step_of_a_longer_run(tmp_path):
    config = {"config": {"evaluate_at": [1500]}, "limit": 20000}
    steps = [0, 1000, 1500, 3000, 10000, 20000]
    rows = curve([0.5, 0.85, 0.88, 0.7, 0.8, 0.99], steps)
    write_run(tmp_path, info(**ROBERTA | config), rows)
    text = prose(tmp_path)
    assert "| mezo | curve, at step 1,500 | 88.0 | 87.8 ± 0.4 |" in text
    assert "| mezo | curve, at step 3,000 | 70.0 | 91.4 ± 0.5 |" in text and "6,000" not in text
    # The best on dev in the first 10,000 steps, as a run of that length would have chosen.
    assert "| mezo | main, 10,000 steps | 85.0 | 92.8 ± 0.6 |" in text


def test_each_warm_up_meets_its_own_experiment_also_in_a_plain_copy(tmp_path, paper):
    plain = tmp_path / "copy.csv"
    plain.write_text("\n".join(line.rsplit(",", 2)[0] for line in paper.read_text().splitlines()))
    write_scores(tmp_path, "conmezo", [0.9], hyperparameters={"warmup_steps": 1000}, **ROBERTA)
    for against in ("paper", plain):
        text = prose(tmp_path, against)
        assert "| conmezo | no-warmup, 10,000 steps | not run | 93.0 |" in text and "Behric" in text
        assert "no-warmup needs warmup_steps=0" in text
    write_scores(tmp_path, "conmezo", [0.8], hyperparameters={"warmup_steps": 0}, **ROBERTA)
    assert "| conmezo (warmup_steps=0) | no-warmup, 10,000 steps | 80.0 | 93.0 |" in prose(tmp_path)
    assert "(warmup_steps=0) | main" not in prose(tmp_path)


@pytest.mark.parametrize(
    ("steps", "rank", "ours"), [(9000, 2, "90.0"), (9000, 4, "not run"), (300, 2, "")]
)
def test_wall_clock_figures_need_the_papers_length_and_ranks(tmp_path, steps, rank, ours):
    fields = {"budget": "wallclock", "config": {"steps": 10000}, "hyperparameters": {"rank": rank}}
    write_run(tmp_path, info("lozo", **ROBERTA | fields), curve([0.5, 0.9], [0, steps]))
    expected = f"| lozo | vs-lozo-wallclock | {ours} | 92.3 |" if ours else "None is shown"
    assert expected in prose(tmp_path)


def test_costs_stand_beside_published_costs_with_our_hardware_named(tmp_path):
    write_scores(tmp_path, "adamw", [0.9], peak_memory_bytes=2**33, **ROBERTA | {"limit": 100})
    assert "| adamw | h100, peak MiB | 8,192 | 15,820 |" in prose(tmp_path)
    assert "Ours are from one CPU" in prose(tmp_path)


def test_other_figures_are_not_credited_to_the_paper(tmp_path, paper):
    edited = tmp_path / "published.csv"
    edited.write_text(paper.read_text().replace("92.8", "99.9"))
    assert read_published(edited).credit == "published.csv"
    edited.write_text(f"source,{HEADER}Our lab,m,t,mezo,1,f1,50,\n")
    assert read_published(edited).credit == "Our lab"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "m,t,mezo,10000,accuracy,92.8,0.6\n", "utf-8-sig"),
        (HEADER.replace(",", "\t") + "m\tt\tmezo\t10000.0\taccuracy\t92.8%\t0.6\r\n", "utf-16"),
        (
            "Résultats\n\n"
            + HEADER.upper().replace(",", ";")
            + "m;t;MeZO;10.000;f1;92,8;0,6\n;;\n",
            "utf-8-sig",
        ),
        (HEADER + 'm, t, mezo, "10,000", accuracy, 92.8 , 0.6,\n', "utf-8"),
    ],
)
def test_files_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "f.csv").write_bytes(text.encode(encoding))
    (found,) = read_published(tmp_path / "f.csv").figures
    assert (found.method, found.task, found.steps) == ("mezo", "t", 10000)
    assert (found.mean, found.std) == pytest.approx((0.928, 0.006))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a header row"),
        (HEADER, "no row whose metric"),
        (HEADER + "m,t,mezo,many,f1,50,\n", "line 2: steps is 'many'"),
        (HEADER + "m,t,mezo,1,f1,928,\n", "line 2: mean is '928'"),
        (HEADER + "m,t,mezo,1,f1,0.928,\n", "in percent"),
        (HEADER + "m,t,mezo,1,f1,92,8,0,6\n", "more cells than the header"),
        (HEADER + ",t,mezo,1,f1,50,\n", "line 2 has no model"),
        (HEADER + "m,t,mezo,1,f1,50,\nm,t,mezo,1,f1,60,\n", "line 3: a second"),
    ],
)
def test_bad_files_name_the_line_and_the_fix(tmp_path, text, message):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(UsageError, match=message):
        read_published(tmp_path / "f.csv")


@pytest.mark.parametrize(
    ("metric", "text", "value"),
    [
        ("peak_mib", "15.820", 15820),
        ("peak_mib", "2 178", 2178),
        ("seconds_per_step", "1,250", 1.25),
    ],
)
def test_costs_as_spreadsheets_write_them(tmp_path, metric, text, value):
    (tmp_path / "f.csv").write_text(HEADER.replace(",", ";") + f"m;t;mezo;;{metric};{text};\n")
    assert read_published(tmp_path / "f.csv").figures[0].mean == value
