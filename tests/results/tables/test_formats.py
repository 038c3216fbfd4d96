import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from tests.results.factories import cells, curve, info, write_scores
from zobench.errors import UsageError
from zobench.results.api import FORMATS, table
from zobench.results.store import write_run
from zobench.results.tables.markup import Section, Table, to_markdown

NAMES = ["=1+1", "@x", "-y", "[a](b)", "*<b>|_i_", r"\input{x}$%&#^~", "é θ 模型 ą", "a\n\x1b[0mb"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    out = tmp_path_factory.mktemp("awkward")
    for name in NAMES:
        write_scores(out, name, [0.6, 0.7], "=t_1|", suite="+s #", model="$m", note=" ".join(NAMES))
    return out


@given(
    st.lists(st.sampled_from([*r"\`*_[]()<>|&#;:!~-+=1.ab ", "amp", "\\|"]), min_size=1).map(
        "".join
    )
)
@example("1. x")
@example("[a]: b")
@example("___")
@example("--a")
@example("x " * 58 + "- # 1) > y")
def test_any_name_stays_text_in_markdown(name):
    name = " ".join(name.split()) or "x"
    text = to_markdown([Section(name, [Table(name, ["method", name], [[name, name]], [name])])])
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text)
    tags = ["h2", "p", "table", "thead", "tr", "th", "th", "tbody", "tr", "td", "td", "ul", "li"]
    assert re.findall(r"<(\w+)", page) == tags
    shown = html.unescape(re.sub("<[^>]+>", " ", page)).split()
    assert shown == f"{name} {name}: method {name} {name} {name} {name}".split()


def test_a_flag_can_be_copied_wherever_its_line_breaks():
    notes = [f"{'x ' * words}--set clock=measured" for words in range(50, 62)]
    text = to_markdown([Section("", [Table("", ["method"], [], notes)])])
    assert "\n  --set" in text and "\\" not in text


def test_no_cell_of_the_csv_is_a_formula(awkward):
    rows = list(csv.DictReader(io.StringIO(table(awkward, "csv"))))
    assert {"'=1+1", "'@x", "'-y"} < {row["method"] for row in rows}
    assert not [cell for row in rows for cell in row.values() if cell.startswith(tuple("=+-@"))]
    assert float(rows[0]["mean"]) == 0.65


def test_json_keeps_names_exact_and_a_terminal_gets_no_escapes(awkward):
    assert {label for label, _ in cells(awkward)} == {*NAMES, "zero-shot"}
    assert "\x1b" not in table(awkward)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    out = tmp_path_factory.mktemp("wide")
    for task in ("squad", "sst2", "wic", "boolq", "drop", "record", "rte", "multirc"):
        for method in ("mezo", "mezo-momentum", "conmezo"):
            write_scores(out, method, [0.6 + len(method) / 100, 0.7, 0.72], task)
    return out


def test_wide_tables_are_cut_to_fit_a_terminal(wide):
    text = table(wide)
    assert max(map(len, text.splitlines())) <= 120
    assert text.count("71.7 ± 1.5") == 9


def typeset(body, folder, document_class):
    (folder / "page.tex").write_text(
        f"\\documentclass{document_class}\\usepackage{{booktabs}}\\begin{{document}}\n"
        f"{body}\\end{{document}}",
        "ascii",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_booktabs_alone_and_fits_the_page(awkward, wide, tmp_path):
    result = typeset(table([awkward, wide], "latex"), tmp_path, "{article}")
    assert result.returncode == 0, result.stdout[-2000:]
    assert not re.search(r"Overfull \\hbox \(\d\d", result.stdout)


@settings(max_examples=20)
@given(
    runs=st.lists(
        st.tuples(
            st.sampled_from(["mezo", "lozo"]),
            st.sampled_from(["a", "b"]),
            st.integers(1, 2),
            st.sampled_from(["done", "done", "diverged", "oom", "failed"]),
            st.lists(st.sampled_from([0.0, 0.5, 1.0, float("nan")]), max_size=3),
        ),
        min_size=1,
        max_size=6,
    ),
    metric=st.sampled_from(["accuracy", "objective"]),
    role=st.sampled_from(["run", "run", "trial"]),
)
def test_any_mix_of_outcomes_prints_in_every_format(tmp_path_factory, runs, metric, role):
    out = tmp_path_factory.mktemp("out")
    for method, task, seed, status, values in runs:
        run = info(method, task, seed, status=status, metric=metric, role=role)
        write_run(out, run, curve(values, objective=metric == "objective"))
    for format in FORMATS:
        text = table(out, format)
        assert runs[0][0] in text.lower() and not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_unknown_options_suggest_the_nearest(tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'latex'"):
        table(tmp_path, "latx")
    with pytest.raises(UsageError, match="Did you mean 'final'"):
        table(tmp_path, score="finale")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_each_part_is_a_float_that_fits_a_paper_of_two_columns(awkward, wide, tmp_path):
    floats = [table(wide, "latex", only="leaderboard", baseline="conmezo")]
    floats += [table(wide, "latex", only=part) for part in ("differences", "intervals", "reach")]
    floats.append(table(awkward, "latex", only="leaderboard"))
    assert (
        floats[0].count(r"\begin{table}") == 1 and r"\label{tab:zobench-leaderboard}" in floats[0]
    )
    assert all(name in floats[0] for name in ("Momentum", "SST-2", "ReCoRD", "vs ConMeZO"))
    result = typeset(f"Text. {''.join(floats)}", tmp_path, "[twocolumn]{article}")
    assert result.returncode == 0 and "Overfull \\hbox" not in result.stdout, result.stdout[-2000:]
