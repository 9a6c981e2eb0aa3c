"""Training any classifier by autograd, on mini-batches."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torchdec._utils.devices import upload
from torchdec._utils.errors import InputError
from torchdec._utils.random import generator
from torchdec._utils.torch_private import version_of
from torchdec.models.internal import Passes, Turns, is_quicker_in_turn, predicted
from torchdec.network import Network
from torchdec.optim.internal import Decentralized
from torchdec.prox.internal import hooks_of
from torchdec.training.config.settings import Config
from torchdec.training.tasks.feeding import Rows, rows_that_fit, takes_channels_last
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Metrics, Task

_SAMPLE = 1000  # rows that an intermediate evaluation uses, unless eval_every is set
_EVALUATIONS = 10


class NetTask(Task):
    def __init__(
        self, config: Config, network: Network, shards: Shards, single: nn.Module, device: torch.device
    ) -> None:
        super().__init__(config, network, shards, single, device)
        counts = shards.counts
        self._train = Rows(shards.features, shards.labels, device, self.dtype)
        self._test = Rows(shards.test_features, shards.test_labels, device, self.dtype)
        self._starts = torch.from_numpy(np.cumsum(counts) - counts)[:, None]
        self.model.train()
        self._reweigh()
        self._orders: dict[int, tuple[int, np.ndarray]] = {}
        self._rows_behind = 0  # by which an agent's smaller batches have fallen short
        self._l2 = self.l2.to(self.dtype)
        self._has_l2 = bool(self._l2.any())
        two_rows, _ = self._train.take(torch.zeros(2, dtype=torch.int64))
        version = version_of(two_rows)
        self._check_model(two_rows)
        self._overwrites_rows = version_of(two_rows) != version  # as with inplace=True
        self._chunk = rows_that_fit(self.single, two_rows)
        self._turns = Turns(self.single, self.model)
        batch, _ = self._train.take(torch.zeros(config.batch_size or 1, dtype=torch.int64))
        in_turn = is_quicker_in_turn(self.single, batch)
        agents = self.members.numbers
        self._passes = Passes(self.single, self.model, agents, config.seed) if in_turn else None
        if takes_channels_last(self.single, two_rows, batch if in_turn else None):
            self._train.is_channels_last = self._test.is_channels_last = True

    @staticmethod
    def fill_defaults(config: Config) -> None:
        if config.tol:
            raise InputError("tol needs a convex model, whose optimum is known; set steps instead")
        config.dtype = config.dtype or "float32"
        config.l2 = config.l2 or 0.0
        config.batch_size = config.batch_size or 64
        config.steps = 1000 if config.steps is None else config.steps

    @property
    def row_loss(self) -> Callable[[Tensor], Tensor]:
        # An estimator weights an agent's loss by its share of the rows, which must not scale l2.
        return lambda indices: self._losses(indices) + (self._l2_terms() / self._share)[:, None]

    def backward(self, step: int) -> None:
        self.model.zero_grad()
        size = full = self.config.batch_size or 1
        if self.config.adapt_batches:
            size = self.network.pace.batch_size(full)
        position = step * full - self._rows_behind
        indices = torch.from_numpy(np.stack([self._batch(k, position, size) for k in range(len(self._l2))]))
        self._rows_behind += full - size
        self.rows_spared += (full - size) * len(indices)
        if self._passes is not None:
            self._passes.backward(partial(self._loss_of_one, indices), draws=step + 1)
        else:
            losses = self._losses(indices).mean(1)
            (losses * self._share + self._l2_terms()).sum().backward()

    @torch.no_grad()
    def evaluate(self, optimizer: Decentralized, final: bool) -> Metrics:
        whole = final or self.config.eval_every is not None
        x = optimizer.flat_solution()
        mean = self.members.mean(x)
        with optimizer.solution(average=True, model=self.model):
            self.single.load_state_dict(self.model.agent_state_dict())
        self.single.eval()
        sizes = self.shards.rows, len(self._test)
        train, test = (1 if whole else max(1, rows // _SAMPLE) for rows in sizes)  # strides
        due = len(self._train) / train + len(self._test) / test * (len(x) + self.tests_average)
        loss = seen = right = tested = own = asked = 0.0
        for features, labels in self._train.chunks(self._chunk, train):
            loss += float(self._row_losses(self._fed(self.single, features), labels).sum())
            seen += len(labels)
            self.show_evaluation(seen / due)
        net = self._turns.module.eval()
        with optimizer.solution():
            for features, labels in self._test.chunks(self._chunk, test):
                each = self._turns.each(range(len(x)))
                own += int(sum((predicted(self._fed(net, features)) == labels).sum() for _ in each))
                asked += len(x) * len(labels)
                if self.tests_average:
                    right += int((predicted(self._fed(self.single, features)) == labels).sum())
                    tested += len(labels)
                self.show_evaluation((seen + asked + tested) / due)
        if not self.may_tell(right, tested - right, own, asked - own):
            right = tested = own = asked = 0
        sums, metrics = self._summary([loss, seen, right, tested, own, asked], x, mean)
        loss, seen, right, tested, own, asked = sums
        return {
            "objective": loss / seen + self._penalties(),
            "test_accuracy": right / tested if tested else None,
            "own_test_accuracy": own / asked if asked else None,
            **metrics,
        }

    @torch.no_grad()
    def margins(self, *, of_tests: bool) -> Tensor:
        chunks = (self._test if of_tests else self._train).chunks(self._chunk)
        parts = [self._fed(self.single, features).cpu() for features, _ in chunks]
        return torch.cat(parts) if parts else torch.empty(0, len(self.shards.classes or ()))

    def _reweigh(self) -> None:
        shares = self.shards.counts * self.members.agents / self.shards.rows
        self._share = torch.from_numpy(shares).to(self.device, self.dtype)

    def _spacing(self, step: int) -> int:
        return max(25, -(-(self.config.steps or 1) // _EVALUATIONS))

    def _fed(self, net: nn.Module, features: Tensor) -> Tensor:
        return net(features.clone() if self._overwrites_rows else features)

    def _loss_of_one(self, indices: Tensor, net: nn.Module, k: int) -> Tensor:
        features, labels = self._train.take(self._starts[k] + indices[k])
        loss = self._row_losses(net(self._train.formatted(features)), labels).mean() * self._share[k]
        if self._has_l2:
            return loss + self._l2[k] / 2 * sum(p.square().sum() for p in net.parameters())
        return loss

    def _losses(self, indices: Tensor) -> Tensor:
        starts = upload(self._starts, indices.device)
        features, labels = self._train.take((starts + indices).flatten())
        logits = self.model(features.unflatten(0, indices.shape))
        return self._row_losses(logits.flatten(0, 1), labels).view(indices.shape)

    def _row_losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        weights = None if self.class_weights is None else self.class_weights.to(logits)
        return cross_entropy(logits, labels, weights, reduction="none")

    def _l2_terms(self) -> Tensor:
        if not self._has_l2:
            return self._l2
        squares = sum(p.square().reshape(len(p), -1).sum(1) for p in self.model.parameters())
        return self._l2 / 2 * squares

    def _penalties(self) -> float:
        params = [p for p in self.single.parameters() if p.requires_grad]
        squares = sum(float(p.square().sum()) for p in params) if self.mean_l2 else 0.0
        of_hooks = sum(float(hook.value(hook.params)) for hook in hooks_of(params))
        return self.mean_l2 / 2 * squares + of_hooks

    def _batch(self, k: int, position: int, size: int) -> np.ndarray:
        """Local agent k's rows from this position on. They are shuffled anew for each epoch."""
        parts, rows, stop = [], int(self.shards.counts[k]), position + size
        while position < stop:
            epoch, offset = divmod(position, rows)
            if self._orders.get(k, (None,))[0] != epoch:
                rng = generator(self.config.seed, "epoch", self.members.numbers[k], epoch)
                self._orders[k] = epoch, rng.permutation(rows)
            parts.append(self._orders[k][1][offset : offset + stop - position])
            position += len(parts[-1])
        return np.concatenate(parts)

    def _check_model(self, features: Tensor) -> None:
        single, classes = self.single.eval(), len(self.shards.classes or ())
        try:
            with torch.no_grad():
                shape = tuple(single(features).shape)
        except (RuntimeError, AssertionError) as error:
            raise InputError(f"the model cannot take rows of shape {tuple(features.shape[1:])}: {error}") from error
        if self.config.batch_size == 1:
            try:
                copy.deepcopy(single).train()(features[:1])
            except ValueError as error:  # BatchNorm's
                raise InputError(f"the model cannot train on batch_size=1: {error}") from error
        if shape != (2, classes):
            raise InputError(f"the model must give {classes} logits a row, got shape {shape[1:]}")
