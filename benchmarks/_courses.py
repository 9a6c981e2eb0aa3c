"""What a race is run on: each rank's data, the model, the schedule and the target."""

import os
from collections.abc import Iterator
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torchdec
from benchmarks import _contenders as contenders
from benchmarks import text
from benchmarks._common import adam_named
from examples.text import BATCH, Transformer, drawn


class Images:
    """Fashion-MNIST. Skewed, a rank has a quarter of the sorted rows."""

    target, most_steps, every, lr, inner = 0.87, 1200, 40, 2e-3, "Adam-0.9"

    def __init__(self, skewed: bool) -> None:
        data, rank = torchdec.data.fashion_mnist(root=os.environ.get("TORCHDEC_DATA")), dist.get_rank()
        rows = data.labels.argsort(kind="stable").reshape(4, -1)[rank] if skewed else slice(rank, None, 4)
        parts = data.features[rows], data.labels[rows], data.test_features[rank::4], data.test_labels[rank::4]
        self._features, self._labels, self._tests, self._answers = map(torch.tensor, parts)

    def learner(self, lr: float, inner: str, seed: int) -> contenders.Learner:
        return contenders.Learner(partial(adam_named, inner, lr=lr, beta2=0.999, fused=True), seed=seed)

    def batches(self, generator: torch.Generator) -> Iterator[tuple[Tensor, ...]]:
        order = torch.cat([torch.randperm(len(self._labels), generator=generator) for _ in range(10)])
        return ((self._features[rows], self._labels[rows]) for rows in order.split(contenders.BATCH))

    def share_of_rate(self, step: int) -> float:
        """It falls to 0, as at a constant rate the first step at the target is mostly noise."""
        return 1 - step / self.most_steps

    def margin(self, model: nn.Module) -> Tensor:
        """By how much the model beats the target on this rank's tests."""
        return (model(self._tests).argmax(1) == self._answers).double().mean() - self.target


class Text:
    """One language a rank. A width of 136 makes 520,000 parameters."""

    target, most_steps, every, lr, inner = 3.2, text.STEPS, 30, 3e-3, "Adam-0.5"
    share_of_rate = staticmethod(text.share_of_rate)

    def __init__(self, width: int = 136) -> None:
        self.windows, tests = text.texts(list(text.LANGUAGES.values())[dist.get_rank()])
        self._tests, self._width = drawn(tests, 200, torch.Generator().manual_seed(0)), width

    def learner(self, lr: float, inner: str, seed: int) -> contenders.Learner:
        adam = partial(adam_named, inner, lr=lr, beta2=text.BETA2, fused=True)
        return contenders.Learner(adam, partial(Transformer, self._width), nn.Module.__call__, seed)

    def batches(self, generator: torch.Generator) -> Iterator[tuple[Tensor, ...]]:
        return ((drawn(self.windows, BATCH, generator),) for _ in range(self.most_steps))

    def margin(self, model: nn.Module) -> Tensor:
        return self.target - model(self._tests).double()
