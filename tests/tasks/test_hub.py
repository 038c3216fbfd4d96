"""The real ``datasets`` and Hub clients, against servers on loopback."""

import json
import math
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from huggingface_hub import close_session, constants

from tests.tasks.stand_in_hub import LOOPBACK_ONLY, serving
from zobench import hub
from zobench.errors import UsageError
from zobench.tasks.readers.hub_datasets import PINNED

# The libraries read their environment on import, so loading is tested in a process of its own.
LOAD = """
import json, sys, time
from pathlib import Path

import datasets
from zobench import hub
from zobench.errors import UsageError
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

datasets.config.USE_PARQUET_EXPORT = False  # another host
hub.TIMEOUT_SECONDS = float(sys.argv[2])
results, start = {}, time.monotonic()
for key, (kind, name, table) in json.loads(sys.argv[1]).items():
    try:
        source = load_source(resolve_task(kind, name, {name: table}, Path()), None)
        results[key] = {**source.splits.held_out.columns, "fingerprint": source.fingerprint,
                        "warnings": " ".join(source.warnings)}
    except UsageError as error:
        results[key] = str(error)
print(json.dumps({**results, "seconds": time.monotonic() - start}))
"""
FALLBACK = {"hub": "SetFit/TREC-QC", "validation": "test"}
TASKS = {
    "trec": ("masked", "trec", {}),
    "fallback": ("masked", "trec", {"data": {"hub": "CogComp/trec", "fallback": FALLBACK}}),
    "snli": ("masked", "snli", {}),
    "boolq": ("causal", "boolq", {}),
    "squad": ("causal", "squad", {}),
    "sst2": ("causal", "sst2", {}),
    "sst2 sentences": ("masked", "sst2", {}),
    "wrong split": ("masked", "snli", {"data": {"hub": "stanfordnlp/snli", "validation": "valid"}}),
    "missing": ("causal", "drop", {}),
}
GLUE_CARD = b"""---
configs:
- config_name: rte
  data_files: [{split: train, path: rte/train.parquet}]
- config_name: sst2
  data_files:
  - {split: train, path: sst2/train.parquet}
  - {split: validation, path: sst2/validation.parquet}
---
"""


def splits(pattern, held_out, **columns):
    content = pd.DataFrame(columns).to_parquet()
    return {pattern.format(split): content for split in ("train", held_out)}


def repositories():
    plain, questions = "{}.parquet", ["Who ?", "Why ?"]
    return {
        ("CogComp/trec", "main"): {"trec.py": b"raise SystemExit", "README.md": b"TREC"},
        ("CogComp/trec", "refs/convert/parquet"): splits(
            "default/{}/0000.parquet", "test", text=["Edited later ?"], coarse_label=[0]
        ),
        ("CogComp/trec", PINNED["CogComp/trec@refs/convert/parquet"]): splits(
            "default/{}/0000.parquet", "test", text=questions, coarse_label=[3, 2]
        ),
        ("SetFit/TREC-QC", "main"): splits(
            plain, "test", text=questions, label=[4, 0], label_coarse_original=["HUM", "DESC"]
        ),
        ("stanfordnlp/snli", "main"): splits(
            plain, "validation", premise=list("abc"), hypothesis=list("def"), label=[2, -1, 0]
        ),
        ("google/boolq", "main"): splits(
            plain, "validation", passage=["p", "p"], question=["a", "b"], answer=[False, True]
        ),
        ("rajpurkar/squad", "main"): splits(
            plain,
            "validation",
            title=["t"],
            context=["c"],
            question=["q"],
            answers=[{"text": ["x", "y"], "answer_start": [0, 1]}],
        ),
        ("SetFit/sst2", "main"): splits(plain, "validation", text=["edited later"], label=[1]),
        ("SetFit/sst2", PINNED["SetFit/sst2"]): splits(
            plain, "validation", text=["a fine film ."], label=[1], label_text=["positive"]
        ),
        ("nyu-mll/glue", "main"): {
            "README.md": GLUE_CARD,
            **splits("rte/{}.parquet", "validation", sentence1=["other"]),
            **splits("sst2/{}.parquet", "validation", sentence=["fun . "], label=[1]),
        },
    }


@contextmanager
def never_answering():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


def is_network_setting(name):
    return name.startswith(("HF_", "TRANSFORMERS_")) or name.lower().endswith("_proxy")


def load(endpoint, home, timeout):
    environment = {k: v for k, v in os.environ.items() if not is_network_setting(k)} | {
        "HF_ENDPOINT": endpoint,
        "HF_HOME": str(home),
        "HF_HUB_ETAG_TIMEOUT": str(math.ceil(timeout)),
        "HF_UPDATE_DOWNLOAD_COUNTS": "0",
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }
    command = [sys.executable, "-c", LOOPBACK_ONLY + LOAD, json.dumps(TASKS), str(timeout)]
    root = Path(__file__).parents[2]
    return json.loads(subprocess.check_output(command, env=environment, cwd=root, timeout=120))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("hub-cache")


@pytest.fixture(scope="module")
def online(home):
    with serving(repositories()) as endpoint:
        return load(endpoint, home, timeout=20)


def test_loading_from_the_hub(online):
    assert online["trec"]["label"] == [3, 2] and "Using" not in online["trec"]["warnings"]
    assert (online["snli"]["premise"], online["snli"]["label"]) == (["a", "c"], [2, 0])
    assert online["boolq"]["label"] == [1, 0]  # No, then Yes
    assert online["squad"]["answers"] == [["x", "y"]]
    assert online["sst2"]["sentence"] == ["fun . "]
    assert online["sst2 sentences"]["sentence"] == ["a fine film ."]
    assert "Did you mean 'validation'" in online["wrong split"]
    assert "Cannot load the data set ucinlp/drop" in online["missing"]


def test_the_fallback_maps_classes_by_name(online):
    assert "Using SetFit/TREC-QC" in online["fallback"]["warnings"]
    assert online["fallback"]["fingerprint"] == online["trec"]["fingerprint"]


def test_the_cache_serves_when_the_hub_never_answers(online, home):
    with never_answering() as endpoint:
        offline = load(endpoint, home, timeout=0.3)
    for name in ("trec", "snli", "boolq", "squad", "sst2"):
        assert offline[name] == online[name]
    assert offline["fallback"]["fingerprint"] == online["fallback"]["fingerprint"]
    assert all(word in offline["missing"] for word in ("drop", "--model", "--data-dir", "quick"))
    assert offline["seconds"] < 30  # the libraries would wait 10 for each of the eight


@pytest.fixture
def point_at(monkeypatch):
    """Leave offline mode, for a loopback endpoint only."""

    def point(endpoint, **environment):
        for name in filter(is_network_setting, list(os.environ)):
            monkeypatch.delenv(name)
        for name, value in {"HF_ENDPOINT": endpoint, **environment}.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        hub._ping.cache_clear()
        close_session()

    yield point
    close_session()


def test_a_silent_hub_is_waited_for_once(point_at, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.1)
    with never_answering() as endpoint:
        point_at(endpoint.replace("//", "//user:secret@"))
        start = time.monotonic()
        for _ in range(20):
            with pytest.raises(UsageError, match=r"a model .*: 127.0.0.1:\d+ cannot be reached"):
                hub.require_hub("a model")
        assert time.monotonic() - start < 4


def test_a_proxy_is_used(point_at):
    with never_answering() as endpoint, serving({}) as proxy:
        point_at(endpoint, http_proxy=proxy)
        assert hub.hub_is_reachable()


def test_offline_mode_outranks_a_working_hub(point_at):
    with serving({}) as endpoint:
        point_at(endpoint)
        hub.require_hub("a model")
        point_at(endpoint, HF_HUB_OFFLINE="1")
        with pytest.raises(UsageError, match="HF_HUB_OFFLINE"):
            hub.require_hub("a model")
