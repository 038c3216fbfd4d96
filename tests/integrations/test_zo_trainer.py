import itertools
import math
import signal
import warnings

import peft
import pytest
import torch
import transformers

import zobench
from tests.integrations.tiny import load_model_and_dataset
from zobench.kernels.cpu.backend import CpuBackend

pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")


def make(folder, method="mezo", lora=False, dropout=0.0, options=None, more=None, **changes):
    model, rows = load_model_and_dataset(dropout)
    if lora:
        model = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["v_proj"]))
    keys = {"learning_rate": 1e-2, "max_steps": 6, "per_device_train_batch_size": 4, "seed": 3}
    keys |= {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no", "logging_steps": 1}
    return zobench.ZOTrainer(
        model=model,
        args=transformers.TrainingArguments(folder, **keys | changes),
        train_dataset=rows,
        eval_dataset=rows,
        method=method,
        method_options={"eps": 1e-2} | (options or {}),
        **more or {},
    )


def trained(trainer, **options):
    trainer.train(**options)
    return flat(trainer.model)


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


@pytest.mark.parametrize(("size", "accumulated"), [(16, 1), (4, 4), (6, 3)])
def test_is_a_plain_loop_with_the_schedule_and_without_dropout(size, accumulated, tmp_path):
    model, rows = load_model_and_dataset()
    start, batch = flat(model), transformers.default_data_collator(rows)
    optimizer = zobench.MeZO(model.parameters(), lr=1e-2, eps=1e-2, weight_decay=0.5, seed=3)
    schedule, losses = transformers.get_linear_schedule_with_warmup(optimizer, 2, 6), []
    for _ in range(6):
        losses.append(optimizer.step(lambda: model(**batch).loss))
        schedule.step()
    keys = {"per_device_train_batch_size": size, "gradient_accumulation_steps": accumulated}
    trainer = make(tmp_path, dropout=0.5, warmup_steps=2, weight_decay=0.5, **keys)
    assert (trained(trainer) - flat(model)).norm() < 1e-3 * (flat(model) - start).norm()
    logs = trainer.state.log_history[:-1]
    assert [log["loss"] for log in logs] == pytest.approx(losses, abs=1e-4)
    assert not any("grad_norm" in log for log in logs)


class Port(torch.optim.Optimizer):
    def __init__(self, params, lr, eps):
        super().__init__(params, {"lr": lr, "eps": eps})
        self.slope = 0.0

    def step(self, closure):
        (group,), here = self.param_groups, closure()
        noise = [torch.randn_like(p) for p in group["params"]]
        torch._foreach_add_(group["params"], noise, alpha=group["eps"])
        self.slope = (self.slope + (closure() - here).item() / group["eps"]) / 2
        torch._foreach_add_(group["params"], noise, alpha=-group["eps"] - group["lr"] * self.slope)


@pytest.mark.parametrize(
    ("method", "lora"), [("conmezo", True), ("mezo-svrg", False), (Port, False)]
)
def test_resumes_to_the_same_bits(method, lora, tmp_path):
    keys = {"save_strategy": "steps", "save_steps": 3, "eval_strategy": "steps", "eval_steps": 2}
    whole = make(tmp_path, method, lora, **keys)
    start, end = flat(whole.model), trained(whole)
    resumed = make(tmp_path, method, lora, **keys)
    assert torch.equal(trained(resumed, resume_from_checkpoint=str(tmp_path / "checkpoint-3")), end)
    assert not torch.equal(start, end) and resumed.estimator.steps == 6
    assert sum("eval_loss" in log for log in whole.state.log_history) == 3


@pytest.mark.parametrize("keys", [{"bf16": True}, {"label_smoothing_factor": 0.1}])
def test_lowers_the_loss_until_a_callback_stops_it(keys, tmp_path):
    class StopAtForty(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 40

    trainer = make(tmp_path, max_steps=999, more={"callbacks": [StopAtForty()]}, **keys)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.02 and trainer.estimator.steps == 40


def test_wrong_settings_are_explained(tmp_path):
    with pytest.raises(zobench.UsageError, match="uses gradients"):
        make(tmp_path, "adamw")
    with pytest.raises(zobench.UsageError, match="Did you mean 'theta'"):
        make(tmp_path, "conmezo", options={"thet": 1.0}).train()
    with pytest.raises(zobench.UsageError, match="makes its own optimizer"):
        make(tmp_path, more={"optimizer_cls_and_kwargs": (torch.optim.SGD, {})})


def test_rows_without_labels_count_for_nothing(tmp_path):
    keys = {"per_device_train_batch_size": 1, "max_steps": 16}
    trainer = make(tmp_path, **keys)
    trainer.train_dataset[3]["labels"] = torch.full((8,), -100)
    assert trained(trainer).isfinite().all() and trainer.estimator.steps == 16


def test_a_passing_overflow_skips_a_step_and_a_lasting_one_stops(tmp_path):
    trainer, calls = make(tmp_path), itertools.count()
    head = trainer.model.lm_head

    def once_in_the_second_step(module, inputs, output):
        return output * (math.inf if trainer.estimator.steps == 1 and next(calls) == 0 else 1)

    head.register_forward_hook(once_in_the_second_step)
    with pytest.warns(RuntimeWarning, match="A step was skipped"):
        trainer.train()
    assert (trainer.state.global_step, trainer.estimator.steps) == (6, 5)
    head.register_forward_hook(lambda *each: each[2] * math.inf)
    with pytest.raises(zobench.NonFiniteLossError), pytest.warns(RuntimeWarning):
        trainer.train()


@pytest.mark.parametrize("event", ["on_substep_end", "on_step_begin", "in a pass"])
def test_an_interruption_anywhere_leaves_nothing_behind(event, tmp_path, monkeypatch, request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    keys = {"save_strategy": "steps", "save_steps": 3, "gradient_accumulation_steps": 2}
    end, trainer, sent = trained(make(tmp_path / "whole", **keys)), make(tmp_path, **keys), []

    def interrupt(*_, **__):
        if trainer.state.global_step == 3 and not sent:
            sent.append(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)

    if event == "in a pass":
        run = CpuBackend.run
        monkeypatch.setattr(CpuBackend, "run", lambda *each: (run(*each), interrupt())[0])
    else:
        trainer.add_callback(type("Stop", (transformers.TrainerCallback,), {event: interrupt}))
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    if event == "in a pass":
        assert trainer.estimator.steps == 4
    assert torch.equal(trained(trainer, resume_from_checkpoint=True), end)


def test_the_large_batch_is_collated_once_for_both_probes(tmp_path):
    seen = []

    def collate(rows):
        seen.append(len(rows))
        return transformers.default_data_collator(rows)

    more = {"data_collator": collate}
    make(tmp_path, "mezo-svrg", more=more, max_steps=1, per_device_eval_batch_size=16).train()
    assert seen.count(16) == 1


def test_what_is_ignored_or_overridden_is_named(tmp_path):
    with pytest.warns(RuntimeWarning, match="ignores neftune_noise_alpha, max_grad_norm"):
        make(tmp_path, neftune_noise_alpha=5, max_grad_norm=0.3)
    with pytest.warns(RuntimeWarning, match="overrides learning_rate"):
        make(tmp_path, options={"lr": 0.5})
    keys = {"save_strategy": "steps", "save_steps": 3}
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        make(tmp_path, "conmezo", **keys).train()
        make(tmp_path, "conmezo", **keys).train(str(tmp_path / "checkpoint-3"))
    with pytest.warns(RuntimeWarning, match=r"theta=1.35 \(not 1.5\)"):
        make(tmp_path, "conmezo", options={"theta": 1.5}).train(str(tmp_path / "checkpoint-3"))


def test_noisy_slopes_are_computed_in_float32_or_refused_before_a_step(tmp_path):
    trainer = make(tmp_path, lora=True, options={"eps": 1e-4}, bf16=True, max_steps=1)
    trainer.train()
    assert trainer.estimator.widens and trainer.estimator.slope_noise < 0.25
    trainer = make(tmp_path, lora=True, options={"eps": 1e-9}, max_steps=1)
    with pytest.raises(zobench.UsageError, match="of each slope is noise"):
        trainer.train()
    assert trainer.estimator.steps == 0
