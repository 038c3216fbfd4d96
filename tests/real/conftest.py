import functools

import pytest

from tests.generated_rows import write_generated_rows
from zobench.models.locate import locate

MODELS = {
    "masked": "distilbert/distilroberta-base",
    "causal": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "encoder": "sentence-transformers/all-MiniLM-L6-v2",
}


@pytest.fixture(scope="session")
def pretrained():
    """``pretrained(kind)`` is a model of the Hub, or skips the test if it cannot be had."""

    @functools.cache
    def fetched(kind):
        import huggingface_hub

        # Not through zobench, so that a fault in its download fails a test instead of skipping it.
        try:
            huggingface_hub.hf_hub_download(MODELS[kind], "model.safetensors")
        except Exception as error:
            return f"{MODELS[kind]} cannot be had: {str(error).splitlines()[0]}"
        return locate(MODELS[kind], kind)

    def pretrained(kind):
        if isinstance(source := fetched(kind), str):
            pytest.skip(source)
        return source

    return pretrained


@pytest.fixture(scope="session")
def rows(tmp_path_factory):
    return str(write_generated_rows(tmp_path_factory.mktemp("rows")))
