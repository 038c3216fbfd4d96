"""python -m studies.training_share OUT [DATA_DIR]: how much of a study's time is training steps.

It uses only public names, so that it can measure any release.
"""

import sys
import time

import zobench
from zobench.results.store import load_results

if __name__ == "__main__":
    out, data_dir, start = sys.argv[1], (*sys.argv, None)[2], time.monotonic()
    zobench.compare(
        "laptop", within="10h", tasks="trec", methods="mezo", budget="steps", data_dir=data_dir,
        steps=400, shortest_steps=400, out=out, executor_options={"workers": 1},
    )  # fmt: skip
    whole = time.monotonic() - start
    runs = load_results([out]).groupby("run_id").train_seconds.max()
    print(f"{len(runs)} runs in {whole:.0f} s, of which {runs.sum() / whole:.1%} were steps")
