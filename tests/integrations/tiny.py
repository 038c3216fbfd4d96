import torch
import transformers


def load_model_and_dataset(dropout=0.0):
    """A tiny random causal model, and generated rows with unequal numbers of labels."""
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=32,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        attention_dropout=dropout,
    )
    rows = [
        {"input_ids": ids, "labels": ids.masked_fill(torch.arange(8) < number % 5, -100)}
        for number, ids in enumerate(torch.randint(8, (16, 8)))
    ]
    return transformers.LlamaForCausalLM(config), rows
