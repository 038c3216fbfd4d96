"""A slow, busy or refusing Hub and a shared cache, with the real clients and a loopback server."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.tasks.stand_in_hub import LOOPBACK_ONLY, serving
from tests.tasks.test_hub import is_network_setting, repositories, splits
from zobench.models.locate import POCKET

# One process for all cases, since the libraries are slow to import and read settings only then.
SERVANT = """
import errno, json, os, sys, time
from pathlib import Path

import datasets, huggingface_hub
from unittest.mock import patch
from zobench import hub
from zobench.harness.api import fetch
from zobench.models.locate import locate
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

datasets.config.USE_PARQUET_EXPORT = False  # another host
hub.TIMEOUT_SECONDS, slept = 0.2, []
time.sleep = slept.append

def model(name):
    return locate(name, "masked").fingerprint

def data(name, **keys):
    table = {"data": {"hub": name, "fallback": {"hub": "me/other-rows"}, **keys}}
    source = load_source(resolve_task("masked", "sst2", {"sst2": table}, Path()))
    return source.splits.train.columns["sentence"]

def offline(function, *arguments, **keys):
    with patch.dict(os.environ, HF_HUB_OFFLINE="1"):
        return function(*arguments, **keys)

def failing(code, function, name):
    error = OSError(getattr(errno, code), os.strerror(getattr(errno, code)))
    with patch("huggingface_hub.file_download.http_get", side_effect=error):
        return function(name)

for line in sys.stdin:
    hub._ping.cache_clear()
    try:
        answer = eval(line)
    except Exception as error:
        answer = f"{type(error).__name__}: {error}"
    print(json.dumps(answer, default=str), flush=True)
"""
MODEL = {path.name: path.read_bytes() for path in POCKET.iterdir()}


class Hub:
    """Adds repositories and faults to the server, and evaluates expressions in the client."""

    def __init__(self):
        self.content, self.fault = repositories(), None
        self.add("other-rows", self.rows("other"))

    @staticmethod
    def rows(text):
        return splits("{}.parquet", "validation", sentence=[text], label=[1])

    def add(self, name, files, branch="main"):
        self.content[f"me/{name}", branch] = files
        return f"me/{name}"

    def fail(self, part, status, headers=(), times=10**6):
        left = iter(range(times))
        self.fault = lambda path: (
            part in path and next(left, None) is not None and (status, headers)
        )

    def __call__(self, expression):
        print(expression, file=self.client.stdin, flush=True)
        return json.loads(self.client.stdout.readline())


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    hub, home = Hub(), tmp_path_factory.mktemp("home")
    with serving(hub.content, lambda path: hub.fault and hub.fault(path)) as endpoint:
        environment = {k: v for k, v in os.environ.items() if not is_network_setting(k)}
        environment |= {"HF_ENDPOINT": endpoint, "HF_HOME": str(home)}
        environment |= {"HF_UPDATE_DOWNLOAD_COUNTS": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}
        with subprocess.Popen(
            [sys.executable, "-c", LOOPBACK_ONLY + SERVANT],
            env=environment,
            cwd=Path(__file__).parents[2],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as hub.client:
            hub.pocket = hub("model('pocket')")
            yield hub


@pytest.fixture
def hub(started):
    started.fault = None
    started("slept.clear()")
    return started


def test_a_slow_first_answer_is_waited_for(hub):
    hub.fault = lambda path: time.sleep(0.4 * (path == "/"))
    assert hub(f"model({hub.add('slow', MODEL)!r})") == hub.pocket
    assert hub(f"data({hub.add('slow-rows', hub.rows('own'))!r})") == ["own"]


@pytest.mark.parametrize("headers", [{"RateLimit": '"api";r=0;t=217'}, {"Retry-After": "217"}])
def test_a_rate_limit_is_waited_out(hub, headers):
    name = next(iter(headers)).lower()
    hub.fail("/api/", 429, headers, times=1)
    assert hub(f"model({hub.add(name, MODEL)!r})") == hub.pocket
    hub.fail("/api/", 429, headers, times=1)
    assert hub(f"data({hub.add(f'{name}-rows', hub.rows('own'))!r})") == ["own"]
    assert hub("slept.count(218)") == 2


@pytest.mark.parametrize("part", ["/api/", "/tree/", "README", "train.parquet"])
@pytest.mark.parametrize("status", [403, 429, 500])
def test_a_passing_error_never_brings_the_fallback(hub, part, status):
    name = hub.add(f"passing-{status}-{part.strip('/')}", hub.rows("own"))
    hub.fault = lambda path: name in path and part in path and (status, ())
    answer = hub(f"data({name!r})")
    assert "Error: Cannot download" in answer and f"HTTP {status}" in answer
    hub.fault = None
    assert hub(f"data({name!r})") == ["own"]


def test_an_outage_brings_a_cached_fallback_only_if_it_was_taken_before(hub):
    assert hub("data('me/gone')") == ["other"]
    name = hub.add("outage", hub.rows("own"))
    hub.fail("/", 503)
    assert hub("data('me/gone')") == ["other"]
    assert "HTTP 503" in hub(f"data({name!r})")


def test_a_refusal_is_named(hub):
    hub.fail("model.safetensors", 403)
    answer = hub(f"model({hub.add('refused', MODEL)!r})")
    assert "HTTP 403" in answer and "token" in answer and "cannot be reached" not in answer


@pytest.mark.parametrize(
    ("code", "cause"), [("ENOSPC", "full"), ("EDQUOT", "quota"), ("EROFS", "written")]
)
def test_a_cache_that_takes_no_more_is_named(hub, code, cause):
    model, rows = hub.add(code, MODEL), hub.add(f"{code}-rows", hub.rows("own"))
    for answer in (
        hub(f"failing({code!r}, model, {model!r})"),
        hub(f"failing({code!r}, data, {rows!r})"),
    ):
        assert cause in answer and "HF_HOME" in answer and "cannot be reached" not in answer


def test_what_hf_download_leaves_serves_offline(hub):
    model, rows = hub.add("by-commit", MODEL), hub.add("whole", hub.rows("own"))
    commit = hub(f"huggingface_hub.model_info({model!r}).sha")
    hub(f"huggingface_hub.snapshot_download({model!r}, revision={commit!r})")
    hub(f"huggingface_hub.snapshot_download({rows!r}, repo_type='dataset')")
    assert hub(f"offline(model, {model!r})") == hub.pocket
    assert hub(f"offline(data, {rows!r})") == ["own"]


def test_half_a_download_does_not_serve(hub):
    files = hub.rows("own") | {"train-2.parquet": hub.rows("more")["train.parquet"]}
    name = hub.add("half", files)
    hub(f"huggingface_hub.snapshot_download({name!r}, repo_type='dataset', ignore_patterns='*-2*')")
    assert "zobench fetch" in hub(f"offline(data, {name!r}, fallback=None)")


def test_a_complete_snapshot_serves_after_main_has_moved_but_another_branch_does_not(hub):
    name = hub.add("moved", MODEL)
    hub.add("moved", MODEL | {"config.json": MODEL["config.json"] + b" "}, "early")
    early = Path(hub(f"huggingface_hub.snapshot_download({name!r}, revision='early')"))
    assert hub(f"model({name!r})") == hub.pocket
    (early.parents[1] / "refs" / "main").write_text("0" * 40)
    assert hub(f"offline(model, {name!r})") == hub.pocket


def test_a_file_that_another_tool_adds_leaves_the_identity(hub):
    name = hub.add("added", MODEL | {"generation_config.json": b'{"max_length": 9}'})
    folder = hub(f"huggingface_hub.snapshot_download({name!r}, ignore_patterns='generation*')")
    assert hub(f"model({name!r})") == hub.pocket
    hub(f"huggingface_hub.hf_hub_download({name!r}, 'generation_config.json')")
    assert hub(f"model({name!r})") == hub(f"model({folder!r})") == hub.pocket
    Path(folder, "added_tokens.json").write_text('{"new": 999}')
    assert hub(f"model({name!r})") != hub.pocket


def test_after_fetch_nothing_needs_the_hub(hub):
    keys = f"'roberta', model={hub.add('fetched', MODEL)!r}, tasks='sst2,trec'"
    assert "zobench fetch" in hub(f"offline(fetch, {keys})")
    found = hub(f"fetch({keys})")
    assert list(found) == ["sst2", "trec", "me/fetched"] and "2 training" in found["trec"]
    assert hub(f"offline(fetch, {keys})") == found
