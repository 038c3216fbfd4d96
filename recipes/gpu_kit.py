"""python recipes/gpu_kit.py KIT: gather what a GPU machine with no network needs, under 60 MB.

That is MiniLM in float16, the rows of TREC, and the wheels that GPU images usually lack.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import transformers
from trec_rows import write_rows

import zobench
from zobench.suites.reading import load_suite

WHEELS = ("pydantic", "filelock", "tomli-w", "tabulate", "hypothesis", "pytest-xdist")


def write_kit(kit: Path, origin: Path | None, python: str) -> None:
    write_rows(kit / "data", origin)
    name = load_suite("laptop").suite.model
    model = transformers.AutoModel.from_pretrained(name, add_pooling_layer=False, dtype="float16")
    model.save_pretrained(kit / "minilm")
    transformers.AutoTokenizer.from_pretrained(name).save_pretrained(kit / "minilm")
    download = [sys.executable, "-m", "pip", "download", "-q", "--only-binary", ":all:"]
    target = ["--python-version", python, "--platform", "manylinux2014_x86_64"]
    subprocess.run([*download, *target, "-d", kit / "wheels", *WHEELS], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python recipes/gpu_kit.py")
    parser.add_argument("kit", type=Path, metavar="KIT")
    parser.add_argument("--origin", type=Path, help="a --data-dir to read in place of the Hub")
    parser.add_argument("--python", default="3.12", help="the GPU machine's version of Python")
    options = parser.parse_args()
    try:
        write_kit(options.kit, options.origin, options.python)
    except (zobench.ZobenchError, OSError, subprocess.CalledProcessError) as error:
        parser.exit(2, f"error: {error}\n")
    size = sum(file.stat().st_size for file in options.kit.rglob("*") if file.is_file())
    print(f"{options.kit} holds {size / 1e6:.0f} MB. Bring it with this checkout.")
