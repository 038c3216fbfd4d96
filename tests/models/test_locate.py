import hashlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import transformers

from tests.models import cases
from zobench.errors import UsageError
from zobench.models.files import layout
from zobench.models.locate import locate

COMMIT = "c0" * 20


@pytest.fixture
def folder(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return Path(shutil.copytree(saved("masked"), tmp_path / "mine"))


def test_a_source_describes_its_folder(saved, folder):
    source = locate(f"{folder}/", "masked")
    weights = cases.loaded(folder, "masked", untie=False).trainable().values()
    assert (source.name, source.weight_count) == ("mine", sum(each.numel() for each in weights))
    assert pickle.loads(pickle.dumps(source)) == source
    (folder / "README.md").write_text("not part of the model")
    assert locate(str(folder), "masked") == source
    assert locate(str(saved("masked")), "masked").fingerprint == source.fingerprint


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "model.safetensors"])
def test_any_edit_changes_the_fingerprint_even_with_the_time_put_back(folder, monkeypatch, name):
    monkeypatch.setattr(layout, "MEMOISE_ABOVE_BYTES", 0)
    path = folder / name
    before, status = locate(str(folder), "masked"), path.stat()
    content = path.read_bytes()
    edited = content[:-1] + b"?" if name.startswith("model") else content.replace(b" ", b"\t", 1)
    while path.stat().st_ctime_ns == status.st_ctime_ns:  # file clocks are coarse
        path.write_bytes(edited)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert locate(str(folder), "masked").fingerprint != before.fingerprint


def test_large_files_are_hashed_once(folder, monkeypatch):
    monkeypatch.setattr(layout, "MEMOISE_ABOVE_BYTES", 0)
    first = locate(str(folder), "masked")
    monkeypatch.delattr(hashlib, "file_digest")
    assert locate(str(folder), "masked") == first


def test_shards_are_counted_and_must_all_be_there(folder):
    whole = locate(str(folder), "masked")
    model = transformers.AutoModelForMaskedLM.from_pretrained(folder)
    (folder / "model.safetensors").unlink()
    model.save_pretrained(folder, max_shard_size="100KB")
    assert locate(str(folder), "masked").weight_count == whole.weight_count
    next(folder.glob("model-00002*")).unlink()
    with pytest.raises(UsageError, match="lacks the weight file model-00002"):
        locate(str(folder), "masked")


@pytest.mark.parametrize(
    ("found", "wanted", "suite"),
    [
        ("masked", "causal", "roberta"),
        ("causal", "masked", "opt"),
        ("causal", "encoder", "opt"),
        ("encoder", "masked", "laptop"),
        ("encoder", "causal", "laptop"),
    ],
)
def test_the_wrong_kind_names_a_suite_that_fits(saved, found, wanted, suite):
    with pytest.raises(UsageError, match=f"--suite {suite},"):
        locate(str(saved(found)), wanted)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.json", None, "no config.json"),
        ("config.json", "{", "Cannot read"),
        ("config.json", "{}", "no model_type"),
        ("config.json", '{"model_type": "t5", "is_encoder_decoder": true}', "encoder-decoder"),
        ("model.safetensors", None, "no weights"),
        ("model.safetensors", "version https://git-lfs", "git lfs pull"),
        ("tokenizer.json", None, "no tokenizer"),
    ],
)
def test_a_damaged_folder_is_refused(folder, name, content, message):
    (folder / name).unlink()
    if content is not None:
        (folder / name).write_text(content)
    with pytest.raises(UsageError, match=message):
        locate(str(folder), "masked")


def test_names_that_lead_nowhere_are_refused(folder):
    for name, message in [
        (str(folder / "config.json"), "is a file"),
        (str(folder / "absent"), "no model folder"),
        ("", "no model folder"),
        ("nobody/not-cached", r"--model FOLDER.*quick"),
    ]:
        with pytest.raises(UsageError, match=message):
            locate(name, "masked")


@pytest.fixture
def hub(saved, folder):
    """A stand-in for the Hub on the loopback interface. Yields its address and what it served."""
    (folder / "pytorch_model.bin").write_text("the same weights in another format")
    (folder / "tf_model.h5").write_text("and in a third")
    repositories, served = {"me/masked": folder, "me/causal": saved("causal")}, []

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            path = self.path.split("?")[0].removeprefix("/api/models")
            repository, _, file = path.strip("/").removesuffix("/tree/main").partition("/resolve/")
            body = b""
            if repository in repositories and file:
                body = (repositories[repository] / file.partition("/")[2]).read_bytes()
            elif repository in repositories:
                entry, files = {"type": "file", "size": 1, "oid": COMMIT}, repositories[repository]
                body = json.dumps(
                    [entry | {"path": each.name} for each in files.iterdir()]
                ).encode()
            self.send_response(200 if body else 404)
            self.send_header("X-Repo-Commit", COMMIT)
            self.send_header("ETag", f'"{hashlib.sha256(body).hexdigest()}"')
            self.send_header("Content-Length", str(len(body)))
            if not body:
                self.send_header("X-Error-Code", "RepoNotFound")
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)
                served.extend([f"{repository}/{file.partition('/')[2]}"] if file else [])

        do_GET = do_HEAD

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", served
        server.shutdown()


LOCATE = """
import sys
from zobench.errors import UsageError
from zobench.models.files import layout
from zobench.models.locate import locate

layout.MEMOISE_ABOVE_BYTES = 0
for name in sys.argv[1:]:
    try:
        print(locate(name, "masked").fingerprint)
    except UsageError as error:
        print(error)
assert "torch" not in sys.modules and "transformers" not in sys.modules
"""


def test_the_hub_serves_only_what_is_needed_and_the_cache_serves_offline(hub, folder, tmp_path):
    address, served = hub

    def run(*names, offline):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("HF_")} | {
            "HF_HOME": str(tmp_path / "home"),
            "HF_ENDPOINT": address,
            "HF_HUB_OFFLINE": str(int(offline)),
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "no_proxy": "127.0.0.1",
        }
        command, root = [sys.executable, "-c", LOCATE, *names], Path(__file__).parents[2]
        done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    found, wrong_kind, absent = run("me/masked", "me/causal", "me/absent", offline=False)
    assert found == locate(str(folder), "masked").fingerprint
    assert "--suite opt" in wrong_kind
    assert "neither a folder nor a model on the Hub" in absent
    needed = ("config.json", "tokenizer_config.json", "tokenizer.json", "model.safetensors")
    assert served == [*(f"me/masked/{name}" for name in needed), "me/causal/config.json"]

    cached, half_cached = run("me/masked", "me/causal", offline=True)
    assert cached == found
    assert "--model FOLDER" in half_cached
