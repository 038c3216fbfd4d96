import pytest

from zobench.migrations import upgraded_run
from zobench.models.settings import ModelSettings
from zobench.tensor_files import read_tree, write_tree


@pytest.mark.parametrize(
    ("keys", "slowdowns", "other_media"),
    [
        ({}, ["triton-precise kernels"], True),
        ({"matmul": "tf32"}, [], False),
    ],
)
def test_a_gpu_run_of_format_1_had_slower_kernels_and_trained_all_media(
    keys, slowdowns, other_media
):
    config = {"kind": "causal", "device": "cuda", "dtype": "float16"} | keys
    stored = {"config": config, "backend": "triton", "budget": "wallclock", "slowdowns": []}
    run = upgraded_run(stored)
    assert run["slowdowns"] == slowdowns
    assert ModelSettings.from_keys(run["config"]).train_other_media == other_media
    assert upgraded_run(run) == run


def test_a_tensor_file_may_be_named_by_text(tmp_path):
    write_tree(path := str(tmp_path / "tree"), {"a": [1]})
    assert read_tree(path) == {"a": [1]}
