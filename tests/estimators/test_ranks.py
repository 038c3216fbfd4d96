"""Two ranks on this machine, each a thread with a gloo group of its own on the loopback address."""

import datetime
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.distributed as dist

import zobench

X = torch.randn(16, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def on_two_ranks(work):
    store = dist.HashStore()

    def rank(number):
        options = dist.ProcessGroupGloo._Options()
        options._devices = [dist.ProcessGroupGloo.create_device(hostname="127.0.0.1")]
        options._timeout = datetime.timedelta(seconds=60)
        group, gloo = dist.ProcessGroup(store, number, 2), dist.ProcessGroup.BackendType.GLOO
        group._set_default_backend(gloo)
        backend = dist.ProcessGroupGloo(store, number, 2, options)
        group._register_backend(torch.device("cpu"), gloo, backend)
        return work(number, group)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(rank, range(2)))


def start(name="conmezo", **options):
    weights = torch.nn.Parameter(torch.linspace(-1, 1, 18, dtype=torch.float64).view(6, 3))
    return weights, zobench.create(name, [weights], lr=1e-2, **options)


def train(weights, optimizer, rows):
    for _ in range(10):
        optimizer.step(lambda: (rows @ weights).sin().square().mean())
    return weights.detach()


@pytest.mark.parametrize("name", ["conmezo", "mezo-svrg"])
def test_ranks_stay_identical_and_equal_one_process_on_the_joined_batch(name, monkeypatch):
    alone, sent, reduce = train(*start(name), X), [], dist.all_reduce
    monkeypatch.setattr(dist, "all_reduce", lambda t, **k: sent.append(t.numel()) or reduce(t, **k))
    first, second = on_two_ranks(lambda r, g: train(*start(name, process_group=g), X[r::2]))
    assert torch.equal(first, second) and (first - start()[0]).abs().max() > 1e-3
    torch.testing.assert_close(first, alone, rtol=0, atol=1e-10)
    assert sent == [1] * 2 * {"conmezo": 20, "mezo-svrg": 30}[name]


def test_a_failure_on_one_rank_abandons_the_step_on_all():
    def work(rank, group):
        weights, optimizer = start(process_group=group)
        with pytest.raises(zobench.StepError):
            optimizer.step(lambda: 1 / rank)
        return train(weights, optimizer, X[rank::2])

    assert torch.equal(*on_two_ranks(work))


def test_ranks_that_start_apart_are_refused():
    def work(rank, group):
        weights, optimizer = start(process_group=group, seed=rank)
        weights.data += rank
        with pytest.raises(zobench.UsageError, match="differ in their seed and weights"):
            optimizer.step(weights.sum)

    on_two_ranks(work)


def test_the_running_group_is_used_unless_it_is_declined(monkeypatch):
    groups = threading.local()
    monkeypatch.setattr("zobench.estimators.core.ranks.everyone", lambda: groups.own)

    def work(rank, group):
        groups.own = group
        return [train(*start(**given), X[rank::2]) for given in ({}, {"process_group": False})]

    together, apart = zip(*on_two_ranks(work), strict=True)
    assert torch.equal(*together) and not torch.equal(*apart)
    with pytest.raises(zobench.UsageError, match="process_group must be a group"):
        start(process_group="world")
