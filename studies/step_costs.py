"""A step's seconds and peak memory on random weights, beside those of inference."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch
from tabulate import tabulate

from zobench import registry
from zobench.harness.costs.timer import take_turn, trainer_for
from zobench.harness.doctor.model_checks import Subject
from zobench.harness.doctor.stand_ins import SHAPES, StandIn
from zobench.training import machine
from zobench.training.batches import BatchLoss
from zobench.training.device.memory import PeakMemory
from zobench.training.problem import build_problem, load_model

_HEADERS = ["method", "rounding", "s/step", "over the first", "peak MiB", "over inference"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.step_costs", description=__doc__)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("rows", nargs="*", metavar="METHOD[:ROUNDING]", default=["mezo", "wizo"])
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--task", default="sst2", choices=["sst2", "boolq"])
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=3)
    given, device = parser.parse_args(), machine.resolve_device("auto")
    with tempfile.TemporaryDirectory() as home:
        (stand_in := StandIn(given.shape, Path(home))).write(device)
        subject = Subject(stand_in, given.task, device, given.batch_size)
        setup = subject.inputs(dtype=given.dtype)[1].setups[0]
        problem = build_problem(setup, device, load_model(setup, device))
    rows = [(*row.split(":"), "auto")[:2] for row in given.rows]
    seconds, peaks = {row: list[float]() for row in rows}, {}
    for row in rows * given.rounds:  # in turns, so that other load hits all alike
        own = replace(setup, suite=setup.suite.model_copy(update={"rounding": row[1]}))
        problem.begin_run()
        machine.release_memory()
        memory = PeakMemory(device, problem.model_bytes)
        trainer = trainer_for(registry.find(row[0]), own, problem, device)
        seconds[row].append(take_turn(trainer, memory).step_seconds)
        peaks[row] = memory.read()
        bare = BatchLoss.on(problem, trainer.order.minibatch(0), trainer.micro_batch)
        del trainer
    problem.begin_run()
    machine.release_memory()
    with (memory := PeakMemory(device, problem.model_bytes)).watching(), torch.no_grad():
        bare()
    inference, first = memory.read(), median(seconds[rows[0]])
    lines = [
        [*row, median(each), median(each) / first, peaks[row] >> 20, peaks[row] / inference]
        for row, each in seconds.items()
    ]
    print(tabulate(lines, _HEADERS, "github", floatfmt=".3g"))
    print(f"\nRandom {given.shape} in {given.dtype}, on {machine.describe_hardware(device)}.")


if __name__ == "__main__":
    main()
