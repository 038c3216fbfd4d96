"""The command line. It only parses arguments: each command is one Python call."""

import io
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import zobench
from zobench.budgets import BUDGETS
from zobench.errors import UsageError, ZobenchError

app = typer.Typer(
    help="Compare zeroth-order optimizers for fine-tuning language models, on equal terms.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _text(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar)


Suite = Annotated[str, _text("A built-in suite or a suite file.", "NAME|FILE.toml")]
SuiteOrQuick = Annotated[
    str | None, _text("A built-in suite or a suite file. Default: quick.", "NAME|FILE.toml")
]
Budget = Annotated[str | None, _text("What the methods get equally.", "|".join(BUDGETS))]
Limit = Annotated[str | None, _text("Where each run is cut.", "2000|90s|45m|2h")]
Methods = Annotated[str | None, _text("Names, FILE.py:Class, NAME@KEY=VALUE, or all.", "A,B")]
Tasks = Annotated[str | None, _text("Tasks; see `zobench list`.", "A,B")]
Model = Annotated[str | None, _text("The model to start from.", "HUB_ID|FOLDER")]
DataDir = Annotated[str | None, _text("Read <task>/train.* and validation.* here.", "FOLDER")]
Device = Annotated[str | None, _text("Default: CUDA when present.", "cpu|cuda")]
Dtype = Annotated[str | None, _text("The weights' type.", "float32|float16|bfloat16")]
Out = Annotated[Path | None, _text("Where results go. Default: under out/.", "FOLDER")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan and stop.")]
Set = Annotated[
    list[str] | None,
    Option("--set", help="Any suite key: batch_size=16, conmezo.theta=1.4.", metavar="KEY=VALUE"),
]
Executor = Annotated[str, _text("Where runs are carried out.", "local|slurm|dask|inline")]
ExecutorOptions = Annotated[
    list[str] | None, _text("Such as address=tcp://HOST:8786 or partition=gpu.", "KEY=VALUE")
]
Folders = Annotated[
    list[Path], Argument(help="Output folders or packed results.", metavar="FOLDER...")
]
Score = Annotated[str, _text("The test score at the best-on-dev or the last step.", "best|final")]
Against = Annotated[Path | None, _text("Published figures to show beside ours.", "paper|FILE.csv")]
Shown = Annotated[str | None, _text("Only these. NAME@SOURCE is one version of a plugin.", "A,B")]
Baseline = Annotated[str | None, _text("Set the others against this. Default: mezo.", "METHOD")]
Rename = Annotated[list[str] | None, _text("A new name for a method, task or row.", "OLD=New")]
Only = Annotated[str | None, _text("One part, such as speedups or leaderboard, or all.", "PART")]
At = Annotated[str | None, _text("Read every run at this point.", "1500|3000forwards|90s")]
Unfinished = Annotated[bool, Option("--unfinished", help="Also show runs in progress.")]
Metric = Annotated[
    str | None, _text("Compare test scores or losses. Default: a study's own.", "score|loss")
]
Target = Annotated[
    float | None, _text("Take speed-ups for this one result: a score, or a loss.", "NUMBER")
]
ChosenBy = Annotated[
    str | None, _text("What is compared, and chooses trials and checkpoints.", "score|loss")
]
Margin = Annotated[
    float | None, _text("Within this of the best is level. Default: 1 point, or 0.01.", "NUMBER")
]
Seeds = Annotated[str | None, _text("Seeds, shared by all methods.", "1,2|0-4")]
Trials = Annotated[int | None, Option(help="Settings to try first, per method and task.")]


@app.command()
def run(
    suite: Suite = "quick",
    budget: Budget = None,
    limit: Limit = None,
    methods: Methods = None,
    tasks: Tasks = None,
    seeds: Seeds = None,
    model: Model = None,
    data_dir: DataDir = None,
    device: Device = None,
    dtype: Dtype = None,
    out: Out = None,
    dry_run: DryRun = False,
    assignments: Set = None,
    executor: Executor = "local",
    executor_option: ExecutorOptions = None,
) -> None:
    """Run a suite and print its speed-ups. Running it again continues where it stopped."""
    arguments = _call_arguments(locals())
    _conclude(zobench.run(**arguments))


@app.command()
def tune(
    suite: Suite = "quick",
    trials: Trials = None,
    metric: ChosenBy = None,
    budget: Budget = None,
    limit: Limit = None,
    methods: Methods = None,
    tasks: Tasks = None,
    tuning_seeds: Annotated[
        str | None, Option("--seeds", help="Seeds that the final runs do not use.", metavar="1,2")
    ] = None,
    model: Model = None,
    data_dir: DataDir = None,
    device: Device = None,
    dtype: Dtype = None,
    out: Out = None,
    dry_run: DryRun = False,
    assignments: Set = None,
    executor: Executor = "local",
    executor_option: ExecutorOptions = None,
) -> None:
    """Give every method the same number of trials, and write a suite file of the winners."""
    arguments = _call_arguments(locals())
    tuned = zobench.tune(**arguments)
    _conclude(tuned)
    if tuned.suite_file:
        print(f"Next: {tuned.next_command}", file=sys.stderr)


@app.command()
def compare(
    within: Annotated[str, _text("The time that the whole study may take.", "45m|12h|2d")],
    suite: SuiteOrQuick = None,
    metric: ChosenBy = None,
    margin: Margin = None,
    baseline: Baseline = None,
    reuse: Annotated[
        Path | None, _text("A stored study to join. Its methods are not run again.", "FOLDER")
    ] = None,
    trials: Trials = None,
    budget: Budget = None,
    limit: Limit = None,
    methods: Methods = None,
    tasks: Tasks = None,
    seeds: Annotated[str | None, _text("The first seeds. More follow.", "1,2|0-4")] = None,
    model: Model = None,
    data_dir: DataDir = None,
    device: Device = None,
    dtype: Dtype = None,
    out: Out = None,
    dry_run: DryRun = False,
    assignments: Set = None,
    executor: Executor = "local",
    executor_option: ExecutorOptions = None,
) -> None:
    """Tune equally, add seeds while time lasts, and say how much faster than MeZO each is."""
    arguments = _call_arguments(locals())
    comparison = zobench.compare(**arguments)
    if comparison.report:
        print(f"Report: {comparison.report}", file=sys.stderr)
    _conclude(comparison)


@app.command()
def train(
    data: Annotated[Path, Argument(help="Labelled texts, plain texts, prompts or chats.")],
    model: Annotated[str, _text("The model to start from.", "HUB_ID|FOLDER")],
    out: Annotated[Path, _text("The model folder to write.", "FOLDER")],
    within: Annotated[str | None, _text("The most time to take.", "5m|2h")] = None,
    method: Annotated[str, _text("A name, or FILE.py:Class.", "METHOD")] = "wizo",
    text_column: Annotated[str | None, _text("The column with the texts.", "NAME")] = None,
    label_column: Annotated[str | None, _text("The column with the classes.", "NAME")] = None,
    assignments: Set = None,
) -> None:
    """Fine-tune a model on a file, and write it if it has improved."""
    trained = zobench.train(**_call_arguments(locals()))
    print(f"{trained}\nThe model is in {trained.out}.")


@app.command()
def doctor(
    suite: SuiteOrQuick = None,
    speed: Annotated[
        bool,
        typer.Option(
            "--speed",
            help="Also time steps, with and without compile and TF32. On a GPU and without "
            "--suite, this downloads the paper's three models (30 GB).",
        ),
    ] = False,
    full: Annotated[
        bool,
        typer.Option(
            "--full",
            help="The acceptance test for a GPU: every method on random models of the published "
            "shapes, in under nine minutes and with no network. It writes one small file.",
        ),
    ] = False,
    methods: Methods = None,
    tasks: Tasks = None,
    model: Model = None,
    data_dir: DataDir = None,
    device: Device = None,
    dtype: Dtype = None,
    out: Out = None,
    assignments: Set = None,
    executor: Executor = "local",
    executor_option: ExecutorOptions = None,
) -> None:
    """Check that this machine can run a suite, and say how to mend what cannot."""
    checkup = zobench.doctor(**_call_arguments(locals()))
    print(checkup)
    if checkup.file:
        print(f"Written to {checkup.file}", file=sys.stderr)
    if checkup.failed:
        raise ZobenchError(f"{len(checkup.failed)} of {len(checkup.checks)} checks failed.")


@app.command()
def fetch(
    suite: Suite = "quick",
    tasks: Tasks = None,
    model: Model = None,
    data_dir: DataDir = None,
    assignments: Set = None,
) -> None:
    """Download a suite's model and data, for nodes without a network."""
    for name, found in zobench.fetch(**_call_arguments(locals())).items():
        print(f"{name}: {found}")


@app.command()
def table(
    folders: Folders,
    format: Annotated[str, _text("The output format.", "markdown|latex|csv|json")] = "markdown",
    score: Score = "best",
    against: Against = None,
    metric: Metric = None,
    margin: Margin = None,
    methods: Shown = None,
    tasks: Tasks = None,
    baseline: Baseline = None,
    rename: Rename = None,
    only: Only = None,
    at: At = None,
    target: Target = None,
    unfinished: Unfinished = False,
) -> None:
    """Print the leaderboard of one or more output folders."""
    print(zobench.table(**locals()).rstrip("\n"))


@app.command()
def report(
    folders: Folders,
    out: Annotated[
        Path | None, _text("Default: report/ beside the first results.", "FOLDER")
    ] = None,
    score: Score = "best",
    against: Against = None,
    metric: Metric = None,
    margin: Margin = None,
    methods: Shown = None,
    tasks: Tasks = None,
    baseline: Baseline = None,
    rename: Rename = None,
    only: Only = None,
    at: At = None,
    target: Target = None,
    unfinished: Unfinished = False,
) -> None:
    """Write a self-contained HTML report, and its figures as PNG and PDF."""
    arguments = dict(locals())
    home = folders[0].parent if folders[0].is_file() or folders[0].name == "runs" else folders[0]
    print(zobench.report(**arguments | {"out": out or home / "report"}))


@app.command("list")
def list_names() -> None:
    """Show the suites, tasks and methods."""
    for heading, entries in zobench.catalog().items():
        width = max([15, *map(len, entries)])
        lines = [f"  {name:<{width}} {summary}" for name, summary in entries.items()]
        print(heading, *lines, "", sep="\n")


@app.command()
def export(
    folder: Annotated[Path, Argument(help="The output folder of the run.")],
    out: Annotated[Path, _text("The model folder to write.", "FOLDER")],
    run: Annotated[str | None, _text("The run's id, or its start.", "ID")] = None,
    task: Annotated[str | None, Option(help="The run's task.")] = None,
    method: Annotated[str | None, Option(help="The run's method, or FILE.py:Class.")] = None,
    seed: Annotated[int | None, Option(help="The run's seed.")] = None,
    model: Annotated[str | None, _text("The base model, if it has moved.", "HUB_ID|FOLDER")] = None,
    device: Annotated[
        str | None, _text("Where to replay. Default: as the run.", "cpu|cuda")
    ] = None,
    adapter: Annotated[
        bool, Option("--adapter", help="Write LoRA as a peft folder, instead of merging it.")
    ] = False,
) -> None:
    """Write one run's selected weights as an ordinary transformers folder."""
    print(zobench.export(**locals()))


@app.command()
def check(method: Annotated[str, Argument(help="A name, or FILE.py:Class.")]) -> None:
    """Check that a method learns, repeats, resumes and leaves the weights as it should."""
    findings = zobench.check(method)
    for finding in findings:
        print(
            f"{'FAIL' if finding.problem else 'note' if finding.note else 'ok':<5}{finding.check}"
        )
        if finding.problem or finding.note:
            print(f"     {finding.problem or finding.note}")
    if failures := sum(finding.problem is not None for finding in findings):
        raise ZobenchError(f"{failures} of {len(findings)} checks failed.")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"zobench {zobench.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _call_arguments(given: dict[str, Any]) -> dict[str, Any]:
    from zobench.suites.reading import parse_assignments

    arguments = dict(given)
    arguments["set"] = parse_assignments(arguments.pop("assignments") or [])
    if "executor" in arguments:
        arguments["executor_options"] = parse_assignments(arguments.pop("executor_option") or [])
    return arguments


def _conclude(outcome: Any) -> None:
    if any(info.role == "run" for info in outcome.runs):
        print(f"Every table and note: {outcome.table_command}\n", file=sys.stderr)
    print(outcome.table().rstrip("\n") if outcome.runs else outcome.plan)
    if outcome.failed:
        raise typer.Exit(1)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because the progress bar redirects it.
        print(f"warning: {record.getMessage()}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code."""
    logging.getLogger("zobench").handlers = [_Warnings()]
    if "OMP_WAIT_POLICY" not in os.environ:
        # torch's threads spin while they wait, so one busy core can slow a pass twenty times.
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # tables hold ± and ≈, whatever the locale
    try:
        app(arguments, prog_name="zobench")
    except ZobenchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except SystemExit as exit:
        if exit.code == 130:
            print("Stopped. The same command continues from here.", file=sys.stderr)
        return int(exit.code or 0)
    return 0
