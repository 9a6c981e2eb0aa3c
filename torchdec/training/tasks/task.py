"""What the training loop needs of a model on its data."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torchdec import prox
from torchdec._utils.errors import InputError
from torchdec.models.internal import LinearObjective, SecondOrder, replicate
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.internal import Curvature, Decentralized
from torchdec.training.config.settings import Config
from torchdec.training.config.targets import build
from torchdec.training.tasks.coefficients import Coefficients
from torchdec.training.tasks.scores import are_large
from torchdec.training.tasks.shards import Shards

Metrics = dict[str, Any]


class Task:
    """Data, gradients and evaluation. The defaults are those of a problem of unknown optimum.

    Attributes:
        model: All local agents' models.
        single: One model, which holds the averaged solution after `evaluate`.
        class_weights: Of each class's rows, if they differ. The tensor stays, as the members change.
        encodes_anew: Whether fillings and scaling follow the live sites' rows.
        loss_unit: A run has converged when its suboptimality is at most `tol` times this.
        rows_per_step: The gradients of single rows that a `backward` computes, over all agents.
        rows_spared: Of those, the ones that this process's smaller batches have left out lately.
        show_evaluation: Is told what share of an evaluation is done, where one can take long.
    """

    is_convex = False
    encodes_anew = False
    loss_unit = 1.0
    rows_spared = 0

    def __init__(
        self, config: Config, network: Network, shards: Shards, single: nn.Module, device: torch.device
    ) -> None:
        self.config = config
        self.network = network
        self.shards = shards
        self.device = device
        self.show_evaluation: Callable[[float], None] = lambda share: None
        self.dtype: torch.dtype = getattr(torch, str(config.dtype))
        with self.members.refusing_together():
            _check_fits(single, len(self.members.local), self.dtype)
        self.single = single.to(device, self.dtype)
        if config.prox.get("_target_"):
            operator = build("prox", config.prox)
            for weight in (p for p in single.parameters() if p.ndim > 1 and p.requires_grad):
                prox.register(weight, operator)
                if operator.constraint:
                    weight.detach().copy_(operator.prox(weight.detach(), 0.0))
        self.model = replicate(single, SimpleNamespace(local_agents=self.members.numbers), seed=config.seed)
        self._l2_of_all = torch.full((network.agents,), config.l2 or 0.0, dtype=torch.float64)
        if config.l2_last is not None:
            self._l2_of_all[-1] = config.l2_last
        self.l2 = self._l2_of_all[list(self.members.numbers)].to(device)
        self._weigh(network.session.setup.live)
        if config.class_weight and shards.classes is None:
            raise InputError("class_weight is for a label with classes, and this one has real values")
        self.class_weights = self.l2.new_ones(len(shards.classes or ())) if config.class_weight else None

    @property
    def members(self) -> Members:
        return self.network.members

    @property
    def tests_average(self) -> bool:
        """Whether this process tests the mean model. Where all have the same test rows, one does."""
        return self.shards.has_own_tests or self.members.rank == 0

    @property
    def is_study(self) -> bool:
        """Whether the run is for its coefficients, which are those of a stated set of rows."""
        return False

    def may_tell(self, *counts: float) -> bool:
        """Whether all processes may send these counts of their own rows. A collective."""
        if not self.shards.is_site:
            return True
        return not self.members.max(torch.tensor(int(not are_large(counts, self.shards.min_count))))

    def follow_members(self) -> None:
        """Make the objective that of the live agents' rows. All call this together."""
        self.shards.rows = int(self.members.sum(torch.tensor(self.shards.counts.sum())))
        self._weigh(self.members.live)
        if self.class_weights is not None:
            counts = self.members.sum(torch.bincount(self.shards.labels, minlength=len(self.class_weights))).double()
            self.class_weights.copy_(torch.where(counts > 0, counts.sum() / counts.count_nonzero() / counts, 0.0))
        self._reweigh()

    def _weigh(self, live: Sequence[int]) -> None:
        self.mean_l2 = float(self._l2_of_all[list(live)].mean())
        if self.mean_l2 < 0:
            raise InputError(f"l2 must not be negative on average over the agents, got {self.mean_l2:g}")
        batch_size = self.config.batch_size
        self.rows_per_step = self.shards.rows if batch_size is None else batch_size * len(live)

    def _reweigh(self) -> None:
        """Follow a new number of agents and of rows."""
        raise NotImplementedError

    @property
    def curvature(self) -> Curvature | None:
        """What `auto` can work from."""
        return None

    def advice(self) -> list[str]:
        """What the user should know before the first step."""
        return []

    def prepare(self, saved: Mapping[str, Any] | None) -> None:
        """Do the slow part of the set-up, or take its result from a checkpoint's `shared_state`."""

    def shared_state(self) -> dict[str, Any]:
        """What a checkpoint keeps for all agents."""
        return {"optimum": None}

    def agents_are_within(self, tol: float, row: Metrics) -> bool:
        """Whether each agent's model was within `tol` of the minimum at the last evaluation, `row`."""
        return False

    def lack_of_optimum(self) -> str | None:
        """Why the loss has no minimum, and what to do, if the last evaluation has shown that."""
        return None

    def coefficients(self) -> Coefficients | None:
        """Of `single`, if it is linear. A collective."""
        return None

    def remarks(self) -> list[str]:
        """What a reader of the coefficients must know."""
        return []

    def is_bouncing(self, history: Sequence[Metrics]) -> bool:
        """Whether the run has diverged although its objective stays bounded."""
        return False

    @property
    def row_loss(self) -> Callable[[Tensor], Tensor] | LinearObjective:
        """The `loss` argument of an estimator."""
        raise NotImplementedError

    @property
    def second_order(self) -> SecondOrder:
        """The objective of a method that needs Hessians."""
        raise InputError("this method cannot be forced onto this model")

    def backward(self, step: int) -> None:
        """Set the parameters' gradients for this step."""
        raise NotImplementedError

    def evaluate(self, optimizer: Decentralized, final: bool) -> Metrics:
        """The metrics of the method's output, the same on all processes."""
        raise NotImplementedError

    def margins(self, *, of_tests: bool) -> Tensor:
        """The mean model's margins or logits, [rows, outputs], on the test or local training rows."""
        raise NotImplementedError

    def next_evaluation(self, step: int) -> int:
        """The first step after this one at which to evaluate."""
        every = self.config.eval_every or self._spacing(step)
        return (step // every + 1) * every

    def _spacing(self, step: int) -> int:
        raise NotImplementedError

    def _summary(self, sums: list[Tensor | float], x: Tensor, mean: Tensor) -> tuple[list[float], Metrics]:
        """Add up these local sums, and give the metrics that every model has."""
        spread = torch.linalg.vector_norm(x - mean, dtype=torch.float64) ** 2
        own = torch.tensor([*map(float, sums), float(spread)], dtype=torch.float64)
        *totals, disagreement = self.members.sum(own).tolist()
        weights = [p for p in self.single.parameters() if p.ndim > 1]
        zeros = sum(p.numel() - int(p.count_nonzero()) for p in weights)
        return totals, {
            "consensus_error": (disagreement / self.members.agents) ** 0.5,
            "sparsity": zeros / max(1, sum(p.numel() for p in weights)),
        }


def _check_fits(model: nn.Module, agents: int, dtype: torch.dtype) -> None:
    """Refuse at once what would exhaust memory: a method holds about eight model-sized vectors an agent."""
    size = sum(p.numel() for p in model.parameters())
    needed = 8 * agents * size * dtype.itemsize
    if hasattr(os, "sysconf") and needed > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise InputError(
            f"{agents:,} agents with {size:,} parameters each need about {needed / 2**30:,.0f} GiB, and this host "
            f"has {memory / 2**30:.0f}; use fewer agents or features, or more hosts"
        )
