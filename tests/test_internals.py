"""Each private API of a library that zobench uses still does what zobench expects of it."""

import copy
import re
import signal
from pathlib import Path

import pytest
import torch
import transformers

import zobench
from zobench.executors.slurm import warning_signal
from zobench.kernels import torch_internals
from zobench.models import internals
from zobench.models.fast import compiler
from zobench.models.locate import POCKET


def test_writes_are_counted_and_views_know_their_base():
    flat = torch.zeros(4)
    (before,) = torch_internals.write_counts([flat])
    flat[:2].add_(1)
    assert torch_internals.write_counts([flat]) == [before + 1]
    assert torch_internals.view_base(flat[:2]) is flat is torch_internals.view_base(flat)


def test_each_tensor_gets_its_own_number():
    torch_internals.copy_each(
        tensors := [torch.zeros(1), torch.ones(2)], [torch.tensor([2.0]), torch.full((2,), 4.0)]
    )
    assert [each.tolist() for each in tensors] == [[2], [4, 4]]


def test_a_shallow_copy_takes_children_of_its_own():
    stock = torch.nn.Sequential(shared := torch.nn.ReLU(), shared)
    view = copy.copy(stock)
    torch_internals.replace_children(view, {"0": torch.nn.Identity()})
    assert torch_internals.children_of(stock) == {"0": shared, "1": shared}
    assert (view(-torch.ones(())), stock(-torch.ones(()))) == (-1, 0)


def test_the_compiler_counts_graphs_and_can_be_kept_from_making_more():
    def function(x):
        return x + torch.compiler.is_compiling()

    before, zero = compiler.graphs_made(), torch.zeros(())
    with torch._dynamo.config.patch(suppress_errors=False):
        assert torch._dynamo.run(function)(zero) == 0
        assert torch.compile(function, backend="eager")(zero) == 1
        assert torch._dynamo.run(function)(zero) == 1
    assert compiler.graphs_made() == before + 1
    assert not torch._dynamo.config.disable
    assert hasattr(torch._inductor.config, "freezing")
    assert "torchinductor" in compiler._default_cache_folder()
    # Only a GPU would raise this counter, and reading an unknown one gives 0.
    sources = Path(torch.__file__).parent.glob("_inductor/cudagraph*.py")
    assert any('["inductor"]["cudagraph_skips"]' in path.read_text("utf-8") for path in sources)


@pytest.mark.filterwarnings("error:transformers .* has no")
def test_transformers_names_its_ties_and_reads_the_attention_from_its_config():
    model = transformers.AutoModelForMaskedLM.from_pretrained(POCKET)
    assert internals.tied_names(model)["lm_head.decoder.bias"] == "lm_head.bias"
    internals.forget_ties(model)
    internals.choose_attention(model.config, "no such attention")
    with pytest.raises(KeyError, match="no such attention"):
        model(torch.tensor([[0, 5, 2]]))


def test_a_missing_part_of_transformers_is_named():
    with pytest.warns(RuntimeWarning, match="has no _tied_weights_keys"):
        assert internals.tied_names(object()) == {}


def test_submitit_names_the_signal_that_precedes_a_time_limit():
    assert warning_signal() in (signal.SIGUSR1, signal.SIGUSR2)


def test_no_other_module_reaches_into_torch():
    private = re.compile(r"\btorch\._[a-zA-Z]|\._(version|base|modules|attn_implementation)\b")
    sources = Path(zobench.__file__).parent.rglob("*.py")
    reaching = {path.name for path in sources if private.search(path.read_text("utf-8"))}
    assert reaching == {"torch_internals.py", "compiler.py", "internals.py"}
