"""A masked language model from transformers, on a `datasets.Dataset`."""

import _offline  # noqa: F401

# isort: split
import _runs
import datasets
import lightning as L
import numpy as np
import tokenizers
import torch
import transformers
from torch.utils.data import DataLoader
from transformers import BertConfig, BertForMaskedLM, DataCollatorForLanguageModeling, PreTrainedTokenizerFast

WORDS = [f"w{i}" for i in range(40)]
SPECIAL = {"pad_token": "[PAD]", "unk_token": "[UNK]", "mask_token": "[MASK]"}


class MaskedLM(L.LightningModule):
    def __init__(self, config):
        super().__init__()
        self.model = BertForMaskedLM(config)

    def training_step(self, batch, batch_idx):
        loss = self.model(**batch).loss
        self.log("train_loss", loss)
        return {"loss": loss, "loss_weight": (batch["labels"] != -100).sum()}

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)
        schedule = transformers.get_linear_schedule_with_warmup(optimizer, 2, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def make_tokenizer():
    vocabulary = {word: i for i, word in enumerate([*SPECIAL.values(), *WORDS])}
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, unk_token="[UNK]"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=words, **SPECIAL)


def fit(run):
    L.seed_everything(_runs.SEED)
    tokenizer = make_tokenizer()
    rng = np.random.default_rng(0)
    # Lengths vary, so that partitions hold different numbers of masked tokens.
    texts = [" ".join(rng.choice(WORDS, rng.integers(4, 24))) for _ in range(144)]
    data = datasets.Dataset.from_dict({"text": texts})
    data = data.map(lambda rows: tokenizer(rows["text"]), batched=True, remove_columns="text")
    # With a seed the collator keeps a generator of its own, and refuses to run in a forked or spawned rank.
    seed = None if run.case == "random" else _runs.SEED
    collator = DataCollatorForLanguageModeling(tokenizer, mlm_probability=0.3, seed=seed)
    if run.case in ("fixed", "dropout"):
        masked = collator(list(data))
        data = datasets.Dataset.from_dict({key: value.tolist() for key, value in masked.items()})
        collator = transformers.default_data_collator
    dropout = 0.0 if run.case == "fixed" else 0.1
    config = BertConfig(
        vocab_size=len(tokenizer),
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=32,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
    )
    model = MaskedLM(config)
    loader = DataLoader(data, run.batch_size, shuffle=True, generator=_runs.order(), collate_fn=collator)
    L.Trainer(max_epochs=2, **run.trainer_options()).fit(model, loader)
    return model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "dropout", "random", "seeded_collator"])
