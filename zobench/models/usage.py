"""What an export needs to answer as the run did: its classes, and its start and stop tokens."""

import copy
import json
import shutil
from pathlib import Path
from typing import Any

import torch
from tokenizers.processors import TemplateProcessing
from transformers import GenerationConfig

from zobench.models.files.layout import ModelSource
from zobench.models.loading import LoadedModel
from zobench.models.scoring.chat import ChatFrame
from zobench.models.scoring.generation import end_tokens, lone_newline, shared_newlines
from zobench.models.scoring.similarity import COSINE_SCALE, embeddings_of
from zobench.tasks.example import Scoring
from zobench.tasks.kinds import KINDS

_SENTENCE_FILES = ("modules.json", "sentence_bert_config.json", "*_Pooling/config.json")


class Usage:
    """Made before the model is trained, since an encoder's classes are the untrained embeddings."""

    def __init__(self, model: LoadedModel, source: ModelSource, usage: dict[str, Any]) -> None:
        self._model, self._source, self._usage = model, source, usage
        self._task = {key: usage[key] for key in ("template", "classes") if usage.get(key)}
        kind = model.settings.kind
        if KINDS[kind].output != "logits" and usage.get("classes"):
            scoring = Scoring("", kind, "candidates", "accuracy", KINDS[kind].max_length)
            sentences = model.scorer(scoring).encoder.sentences(list(usage["classes"].values()))
            with torch.no_grad():
                rows = [embeddings_of(model.forward, [each])()[0].tolist() for each in sentences]
            self._task |= {"class_embeddings": rows, "cosine_scale": COSINE_SCALE}

    def write(self, folder: Path) -> None:
        if self._task:
            text = json.dumps(self._task, ensure_ascii=False, indent=1)
            (folder / "task.json").write_text(text, encoding="utf-8")
        if "class_embeddings" in self._task:
            for path in (p for each in _SENTENCE_FILES for p in self._source.folder.glob(each)):
                target = folder / path.relative_to(self._source.folder)
                target.parent.mkdir(exist_ok=True)
                shutil.copyfile(path, target)
        if KINDS[self._model.settings.kind].is_causal:
            self._write_stops(folder)
            self._write_start(folder)

    def _write_stops(self, folder: Path) -> None:
        model, usage, tokenizer = self._model, self._usage, self._model.tokenizer
        config = copy.deepcopy(getattr(model.module, "generation_config", GenerationConfig()))
        added = ChatFrame(tokenizer).end_of_turn if self._is_chat else set()
        if usage.get("generates") and usage["stop"] is None:
            added |= lone_newline(tokenizer) | shared_newlines(tokenizer, model.module.config)
        config.stop_strings = usage.get("stop") or config.stop_strings
        if added or config.stop_strings:
            config.eos_token_id = sorted(added | end_tokens(config, tokenizer))
            config.to_json_file(folder / "generation_config.json")

    def _write_start(self, folder: Path) -> None:
        model = self._model
        start = model.settings.bos_token_id
        start = 0 if start is None and model.module.config.model_type == "opt" else start
        if start is None or self._is_chat or model.tokenizer("a").input_ids[0] == start:
            return
        tokenizer = copy.deepcopy(model.tokenizer)
        tokenizer.bos_token = token = tokenizer.convert_ids_to_tokens(start)
        tokenizer.add_bos_token = True
        tokenizer.backend_tokenizer.post_processor = TemplateProcessing(
            f"{token} $A", f"{token} $A $B", [(token, start)]
        )
        tokenizer.save_pretrained(folder)

    @property
    def _is_chat(self) -> bool:
        return self._model.settings.chat_template or bool(self._usage.get("is_chat"))
