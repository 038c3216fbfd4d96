"""The manual's links, paths and generated pages, and the tutorial's commands."""

import re
import runpy
import shlex
from pathlib import Path

import zobench
from tests.support import SMALL
from zobench.cli import main
from zobench.harness.study import comparison
from zobench.suites.keys import Suite
from zobench.suites.reading import load_suite

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*/*.md"), ROOT / "results/README.md"]
TUTORIAL = (ROOT / "docs/tutorial/README.md").read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def missing(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link
    folders = r"zobench|tests|docs|studies|recipes|baselines|examples|results|\.ci"
    for path in re.findall(rf"[`\s]((?:{folders})/[a-z_0-9./-]*[a-z/])[`\s]", text):
        is_yours = path == "results/roberta-h100"
        if not (is_yours or (ROOT / path).exists() or (ROOT / "zobench" / path).exists()):
            yield path
    for module in re.findall(r"python -m ((?:studies|tests)[\w.]*)", text):
        path = ROOT / module.replace(".", "/")
        if not (path.with_suffix(".py").exists() or (path / "__main__.py").exists()):
            yield module


def test_every_link_and_path_exists(tmp_path):
    assert [(page.name, each) for page in PAGES for each in missing(page)] == []
    (tmp_path / "a.md").write_text(
        "# A b\n[x](#a-b) [y](#c) [z](b.md) `tests/no.py` python -m tests.no"
    )
    assert list(missing(tmp_path / "a.md")) == ["#c", "b.md", "tests/no.py", "tests.no"]


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = [page.relative_to(ROOT) for page in ROOT.glob("docs/**/*.md")]
    assert pages and [page for page in pages if f"({page})" not in readme] == []


def test_the_generated_pages_follow_the_code():
    pages = runpy.run_path(str(ROOT / "recipes/reference.py"))["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert len(pages) == 5 and stale == [], "Run: python recipes/reference.py"
    keys = pages[ROOT / "docs/reference/suite-keys.md"]
    assert [key for key in Suite.model_fields if f"| `{key}` |" not in keys] == []
    assert '| `budget` | `steps`, `wallclock`, `forwards`; `"steps"` |' in keys


def test_the_tutorials_table_is_a_committed_one():
    methods = load_suite("quick").suite.methods
    printed = zobench.table(ROOT / "results/quick/runs.parquet", only="summary", methods=methods)
    assert set(re.search(r"```text\n(.*?)\n```", TUTORIAL, re.S)[1].split("\n")) <= set(
        printed.split("\n")
    )


def test_the_tutorials_commands_work_with_shorter_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(comparison, "FIRST_SEEDS", 3)
    monkeypatch.setattr(comparison, "SEED_COUNTS", ())
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", TUTORIAL, re.S)[1])
    short = "--budget steps --limit 16 --set evaluations=4 --executor inline"
    short += "".join(f" --set {key}={value}" for key, value in SMALL.items())
    shorter = {
        "run": f"{short} --seeds 0 --methods mezo,conmezo",
        "compare": f"{short} --trials 2 --set tuning_rounds=0 --set confirmations=0 --seeds 0-2"
        " --set scouting_seeds=1",
    }
    script = "".join(re.findall(r"```sh\n(.*?)```", TUTORIAL, re.S)).replace("\\\n", "")
    for _, command, *words in map(shlex.split, script.splitlines()):
        assert main([command, *words, *shorter.get(command, "").split()]) == 0
    assert re.search(r"Ours +& .*\\end\{table", capsys.readouterr().out, re.S)
    figures = re.findall(r"`(figures/.*?)`", TUTORIAL)
    assert figures and all(Path("out/mine/report", figure).exists() for figure in figures)
