"""A reward, and the generator of its rows: `python brevity.py` writes them again."""

import itertools
import json
import random
from pathlib import Path


def reward(text: str, row: dict) -> float:
    """The share of the reply that is the right answer: 1 for "red", 0.3 for "It is red."."""
    return len(row["answer"]) / len(text) if row["answer"] in text.lower() else 0.0


def write_rows() -> None:
    names = ("Tom", "Anna", "Sam", "Mia", "Ben", "Lucy")
    things = ("car", "hat", "bike", "cup", "ball", "bag")
    colours = ("red", "blue", "green", "black", "white", "yellow")
    rows = [
        {"question": f"{name} has a {colour} {thing}. What color is it?", "answer": colour}
        for name, thing, colour in itertools.product(names, things, colours)
    ]
    random.Random(0).shuffle(rows)
    for split, own in (("train", rows[:96]), ("validation", rows[96:120])):
        lines = (f"{json.dumps(row)}\n" for row in own)
        Path(__file__).with_name(f"{split}.jsonl").write_text("".join(lines))


if __name__ == "__main__":
    write_rows()
