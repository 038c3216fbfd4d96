"""python -m studies.zero_shot DATA_DIR: a zero-shot command against plain transformers.

Both are whole processes on RoBERTa-large and TREC, so imports, loading and calibration count.
"""

import argparse
import subprocess
import sys
import tempfile
import time

_PLAIN = """import sys, torch, transformers
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
suite = load_suite("roberta", {"tasks": "trec", "data_dir": sys.argv[1]}).suite
rows = gather(suite, [13]).setups[0].data.test
tokenizer = transformers.AutoTokenizer.from_pretrained(suite.model)
model = transformers.AutoModelForMaskedLM.from_pretrained(suite.model)
texts = ["".join("<mask>" if p.is_mask else p.text for p in row.pieces) for row in rows]
with torch.no_grad():
    for start in range(0, len(texts), 64):
        model(**tokenizer(texts[start : start + 64], padding=True, return_tensors="pt"))
"""
_RUN = (
    "-m zobench run --suite roberta --tasks trec --methods mezo --seeds 13 --limit 0 --device cpu"
)


def seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.zero_shot")
    parser.add_argument("data_dir")
    data = parser.parse_args().data_dir
    print(f"plain transformers, test rows only: {(plain := seconds('-c', _PLAIN, data)):.0f} s")
    with tempfile.TemporaryDirectory() as out:
        ours = seconds(*_RUN.split(), "--data-dir", data, "--out", out)
    print(f"zobench: {ours:.0f} s, {ours / plain:.2f} times")
