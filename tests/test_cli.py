import json
import os
import subprocess
import sys

import pytest

from zobench.cli import main

TINY = "--suite quadratic --tasks released --seeds 0,1 --limit 4 --methods mezo,conmezo"


@pytest.fixture
def zobench(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def zobench(line):
        words = line.split()
        code = main(
            words
            + ["--executor", "inline"] * (words[0] in ("run", "tune") and "--executor" not in words)
        )
        return (code, *capsys.readouterr())

    return zobench


def test_tables_go_to_stdout_and_progress_to_stderr(zobench):
    code, out, err = zobench(f"run {TINY}")
    assert code == 0 and "| conmezo" in out and "Plan" not in out
    assert "estimated time" in err and "[4/4]" in err and "\x1b" not in err
    assert "[2/4]" not in err or "[3/4]" not in err
    assert zobench("table out/quadratic --only summary")[1] == out
    assert (
        "zobench compare --suite quadratic" in " ".join(out.split()) and len(out.splitlines()) < 24
    )
    assert (
        "Cost to reach" in zobench("table out/quadratic --only all")[1]
        and "Cost to reach" not in out
    )
    assert json.loads(zobench("table out/quadratic --format json")[1])
    assert "4 already done" in zobench(f"run {TINY}")[2]


def test_a_dry_run_prints_the_plan_and_writes_nothing(zobench, tmp_path):
    code, out, _ = zobench(f"run {TINY} --dry-run")
    assert code == 0 and "4, of which 0" in out and "cpu" in out and not list(tmp_path.iterdir())


def test_a_failed_run_exits_with_1(zobench, tmp_path):
    (tmp_path / "bad.py").write_text("import zobench\nclass Bad(zobench.ZOEstimator): pass")
    code, _, err = zobench(f"run {TINY},bad.py:Bad")
    assert code == 1 and "failed: released bad seed 1: Bad must implement advance" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --suite robreta", "Did you mean 'roberta'"),
        ("run --suite absent.toml", "no suite file"),
        ("run --methods conmzo", "Did you mean 'conmezo'"),
        ("run --methods mine.py", "mine.py:MyMethod"),
        ("run --methods mine.py:Mine", "Cannot read the method file"),
        ("run --tasks toy-topik", "Did you mean 'toy-topic'"),
        ("run --suite quadratic --tasks sst2", "released, stated"),
        ("run --seeds 1,x", "seeds cannot be"),
        ("run --seeds 4-0", "should go upwards"),
        ("run --executor local --executor-option workers=0", "1 or more"),
        ("run --seeds -1", "seeds cannot be"),
        ("run --budget time", "'steps', 'wallclock' or 'forwards'"),
        ("run --budget steps --limit 90s", "--budget wallclock"),
        ("run --limit -3", "Cannot read the limit"),
        ("run --limit nan", "Cannot read the limit"),
        ("run --dtype int8", "'float16'"),
        ("run --device tpu", "cpu, cuda"),
        ("run --device cuda:63", "--device cpu"),
        ("run --set batch_size", "key=value"),
        ("run --set batchsize=4", "Did you mean 'batch_size'"),
        ("run --set batch_size=0", "batch_size cannot be 0"),
        ("run --set conmezo.thta=1", "Did you mean 'theta'"),
        ("run --set conmezo.theta=9", "theta must be"),
        ("run --methods mezo --set conmezo.thta=1", "Did you mean 'theta'"),
        ("run --set conmzo.theta=1", "Did you mean 'conmezo'"),
        ("run --set mezo.seed=1", "seeds"),
        ("run --suite opt --model pocket", "--suite roberta"),
        ("run --suite roberta", "--data-dir FOLDER, or run the quick suite"),
        ("run --out /dev/null/results", "is a file"),
        ("run --executor dask", "address="),
        ("run --executor-option partition=a", "--executor"),
        ("table nowhere", "does not exist"),
        ("check adamw", "first-order"),
    ],
)
def test_wrong_input_is_named_and_exits_with_2(zobench, line, message):
    code, out, err = zobench(line)
    assert (code, out) == (2, "") and message in err


def test_help_list_and_table_need_neither_torch_nor_a_utf8_locale():
    script = (
        "import sys; from zobench.cli import main\n"
        "codes = [main(['--help']), main(['list']), main(['table', 'tests/fixtures/format-1'])]\n"
        "assert codes == [0, 0, 0] and 'torch' not in sys.modules"
    )
    root = __file__.rsplit("tests", 1)[0]
    options = {"cwd": root, "env": os.environ | {"PYTHONIOENCODING": "ascii"}, "encoding": "utf-8"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    assert all(name in done.stdout for name in ("opt-13b", "multirc", "released", "zo-adamm"))


@pytest.mark.parametrize(
    ("given", "spins"),
    [({}, "1000"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "active"}, None)],
)
def test_threads_spin_briefly_unless_the_user_says_how_they_wait(monkeypatch, given, spins):
    rest = {k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")}
    monkeypatch.setattr(os, "environ", rest | given)
    assert main(["list"]) == 0 and os.environ.get("GOMP_SPINCOUNT") == spins
