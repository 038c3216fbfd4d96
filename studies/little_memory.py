"""python -m studies.little_memory: the peaks of the guide, and a check of its adapter."""

import json
import tempfile
from pathlib import Path
from typing import Any

import peft
import torch
import transformers

import zobench

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
ROWS = Path(__file__).parents[1] / "examples/reward/train.jsonl"
LORA = {"methods": "mezo", "trainable": "lora", "lr": 5e-5, "eps": 1e-2}
SETUPS: dict[str, dict[str, Any]] = {
    "AdamW": {"methods": "adamw", "lr": 1e-5, "limit": 3},
    "ConMeZO": {"methods": "conmezo", "limit": 3},
    "MeZO": {"methods": "mezo", "limit": 3},
    "MeZO with LoRA": LORA | {"limit": 3},
    "MeZO with LoRA on int8": LORA | {"quantize": "int8", "limit": 3},
    "MeZO with LoRA on nf4": LORA | {"quantize": "nf4", "limit": 60},
}


def plain_loss(adapter: Path, texts: list[str]) -> float:
    config = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    base = transformers.AutoModelForCausalLM.from_pretrained(
        MODEL, quantization_config=config, dtype="float32", device_map="cpu"
    )
    # In training mode, bitsandbytes rounds no activations on a CPU.
    model = peft.PeftModel.from_pretrained(base, adapter).train().requires_grad_(False)
    rows = [
        torch.tensor([ids])
        for ids in transformers.AutoTokenizer.from_pretrained(MODEL)(texts).input_ids
    ]
    total = sum(float(model(ids, labels=ids).loss) * (ids.shape[1] - 1) for ids in rows)
    return total / sum(ids.shape[1] - 1 for ids in rows)


def main(folder: Path) -> None:
    rows = map(json.loads, ROWS.read_text().splitlines())
    texts = sorted({f"Question: {row['question']}\nAnswer: {row['answer']}" for row in rows})
    parts = {"train": [t for n, t in enumerate(texts) if n % 8], "validation": texts[::8][:16]}
    for name, part in parts.items():
        (folder / f"{name}.jsonl").write_text("\n".join(json.dumps({"text": t}) for t in part))
    task = {"text_column": "text", "data": {name: str(folder / f"{name}.jsonl") for name in parts}}
    keys: dict[str, Any] = {"model": MODEL, "dtype": "float32", "tasks": "t", "task": {"t": task}}
    keys |= {"seeds": 0, "budget": "steps", "batch_size": 8, "dev_size": 16, "evaluations": 1}
    for name, setup in SETUPS.items():
        results = zobench.run("opt", out=folder / name, executor="inline", **keys | setup)
        (info,), curve = results.runs, zobench.curves(folder / name)
        print(
            f"{name}: {info.peak_memory_bytes / 2**20:.0f} MiB; dev loss "
            f"{curve.dev_loss.iloc[0]:.4f} to {curve.dev_loss.iloc[-1]:.4f}",
            flush=True,
        )
    adapter = zobench.export(folder / name, folder / "adapter", adapter=True)
    ours, plain = curve[curve.selected].test_loss.item(), plain_loss(adapter, parts["validation"])
    print(f"The adapter's test loss: {ours:.5f} in the run, {plain:.5f} in plain peft")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
