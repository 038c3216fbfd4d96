"""The oracle: the stock model on one unpadded sequence at a time, sharing no code with zobench."""

import torch
import transformers

AUTO = {"masked": "AutoModelForMaskedLM", "causal": "AutoModelForCausalLM", "encoder": "AutoModel"}


class Naive:
    def __init__(self, folder, scoring, opening=(), **options):
        """``opening`` is what a causal prompt must start with."""
        auto = getattr(transformers, AUTO[scoring.kind])
        self.model = auto.from_pretrained(folder, dtype=torch.float32, **options).eval()
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        self.scoring, self.opening = scoring, list(opening)
        self.describer = self.model

    def scores(self, example):
        if self.scoring.kind == "masked":
            return self._masked_scores(example)
        if self.scoring.kind == "encoder":
            text = self._embedding(self.model, example.prompt)
            described = [self._embedding(self.describer, each) for each in example.candidates]
            return 20 * torch.cosine_similarity(text[None], torch.stack(described).detach())
        return torch.stack([self._option(example, each).mean() for each in example.candidates])

    def loss(self, examples):
        if self.scoring.loss == "tokens":
            return -torch.cat([self._option(each, each.target) for each in examples]).mean()
        losses = [-self.scores(each).log_softmax(0)[each.correct[0]] for each in examples]
        return torch.stack(losses).mean()

    @torch.no_grad()
    def predict(self, example):
        if self.scoring.metric == "accuracy":
            return int(self.scores(example).argmax())
        prompt, answer = self._fit(self._causal_ids(example.prompt)), []
        while len(answer) < self.scoring.max_new_tokens:
            token = int(self._logits(prompt + answer)[-1].argmax())
            if token == self.tokenizer.eos_token_id:
                break
            answer.append(token)
        return self.tokenizer.decode(answer, skip_special_tokens=True).split("\n")[0].strip()

    def _ids(self, text):
        return self.tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True)

    def _logits(self, ids):
        return self.model(input_ids=torch.tensor([ids])).logits[0]

    def _masked_scores(self, example):
        ids, mask = [0], self.tokenizer.mask_token_id
        for piece in example.pieces:
            ids += [mask] if piece.is_mask else self._ids(piece.text)[: piece.max_tokens]
        ids = [*ids, 2][: self.scoring.max_length]
        words = [self._ids(word)[0] for word in example.candidates]
        return self._logits(ids)[ids.index(mask), words]

    def _embedding(self, model, text):
        ids = self.tokenizer.encode(
            text, truncation=True, max_length=self.scoring.max_length, split_special_tokens=True
        )
        return model(input_ids=torch.tensor([ids])).last_hidden_state[0].mean(0)

    def _causal_ids(self, text):
        return self._ids(text.lstrip().rstrip(" "))

    def _fit(self, ids):
        excess = len(self.opening) + len(ids) - self.scoring.max_length
        return self.opening + ids[max(excess, 0) :]

    def _option(self, example, option):
        """The log-probability of each of the option's tokens."""
        whole = self._causal_ids(example.prompt + option)
        count = len(whole) - len(self._causal_ids(example.prompt))
        ids = self._fit(whole)
        return self._logits(ids)[-count - 1 : -1].log_softmax(-1)[range(count), ids[-count:]]
