import pytest

from tests.results.factories import cells, write_scores
from zobench.errors import UsageError
from zobench.results.analysis.published import read_published
from zobench.results.api import table

HEADER = "model,task,method,steps,metric,mean,std\n"
ROBERTA = {"model": "FacebookAI/roberta-large", "limit": 10000}


@pytest.fixture
def paper(pytestconfig):
    return pytestconfig.rootpath / "baselines" / "published.csv"


@pytest.mark.parametrize("model", ["FacebookAI/roberta-large", "roberta-large"])
def test_matching_figures_are_labelled_and_credited(tmp_path, paper, model):
    write_scores(tmp_path, "conmezo", [0.9, 0.92], **ROBERTA | {"model": model})
    text = " ".join(table(tmp_path, against=paper).split())
    assert "| conmezo | main | 91.0 ± 1.4 | 93.5 ± 0.7 |" in text
    assert "| mezo | main | not run | 92.8 ± 0.6 |" in text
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
    ],
)
def test_nothing_is_shown_unless_everything_matches(tmp_path, paper, other):
    write_scores(tmp_path, "mezo", [0.9], **ROBERTA | other)
    text = table(tmp_path, against=paper)
    assert "None is shown" in text and "92.8" not in text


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
            "cp1252",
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
