"""The mean of the agents' models, tensor by tensor and matched by name."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping

import torch
from torch import Tensor, nn

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import holding, is_dense
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.checks.agreement import plain_name, unwrapped
from torchdec.optim.core.replica import Replica

_PARAMETERS = "the parameters"  # a name that no buffer has
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


@contextlib.contextmanager
def holding_mean_model(
    network: Network, replica: Replica, output: Callable[[], Tensor], model: nn.Module | None
) -> Iterator[None]:
    """Have the parameters hold the mean of all agents' `output`, and the buffers theirs."""
    is_given = model is not None or replica.module is not None
    model = replica.any_module() if model is None else model
    buffers = {} if model is None else _buffers(model, network, statistics_only=not is_given)
    saved = set() if model is None or not buffers else set(map(plain_name, model.state_dict()))

    @torch.no_grad()
    def merge(members: Members) -> dict[str, Tensor]:
        precise = {name: each.double() if each.is_floating_point() else each for name, each in buffers.items()}
        weights = network.weighting.weights(network.weighting.training)
        return merged(members, {_PARAMETERS: output(), **precise}, weights, caches=set(buffers) - saved)

    means = network.session.meet(f"solution(average=True) of {replica.flat.x.shape[1]} parameters", merge)
    if _PARAMETERS not in means:
        raise InputError("the agents call solution(average=True) of different optimizers; keep to one order")
    with replica.holding(means.pop(_PARAMETERS)), holding([buffers[name] for name in means], means.values()):
        yield


def merged(
    members: Members, tensors: Mapping[str, Tensor], weights: list[float] | None, caches: Collection[str] = ()
) -> dict[str, Tensor]:
    """The weighted mean of the finite values of each [local agents, ...]; of integers, the maximum. A collective.

    A tensor that has not one shape on all agents is left out, with a warning unless it is among the `caches`.
    """
    common = common_names(members, {name: rows[0] for name, rows in tensors.items()})
    if unlike := sorted(set(tensors).difference(common, caches)):
        warnings.warn(
            f"the agents differ in the shape or dtype of {', '.join(unlike[:3])}, so each keeps its own in the "
            "mean model",
            stacklevel=1,
        )
    column = None
    if any(members.gather(weights is not None)):
        column = torch.tensor(weights or [1.0] * len(members.local), dtype=torch.float64)
        column /= float(members.mean(column))  # some live agents may not take part
    return {name: _mean(members, tensors[name], column).to(tensors[name].dtype) for name in common}


def common_names(members: Members, tensors: Mapping[str, Tensor]) -> list[str]:
    """Of the tensors that all agents have in one shape and dtype, in one order. A collective."""
    own = {name: f"{tuple(each.shape)} {each.dtype}" for name, each in tensors.items()}
    everyone = members.gather(own)
    return sorted(name for name in own if all(theirs.get(name) == own[name] for theirs in everyone))


def _mean(members: Members, rows: Tensor, weights: Tensor | None) -> Tensor:
    if rows.dtype in (torch.float16, torch.bfloat16):
        rows = rows.float()
    if weights is None or not rows.is_floating_point():
        return members.merge(rows)
    weights = weights.to(rows).view(-1, *[1] * (rows.ndim - 1))
    mean = members.mean(rows * weights)
    if mean.isfinite().all():
        return mean
    finite_weight = members.mean(rows.isfinite() * weights)
    finite_part = members.mean(rows.nan_to_num(0, 0, 0) * weights)
    return torch.where(finite_weight > 0, finite_part / finite_weight, mean)


def _buffers(model: nn.Module, network: Network, statistics_only: bool) -> dict[str, Tensor]:
    """Views of those that can be merged, each with an axis of local agents."""
    found: dict[str, Tensor] = {}
    for name, buffer in unwrapped(model.named_buffers()).items():
        is_each_agents = not network.stacked or buffer.shape[:1] == (len(network.members.local),)
        is_wanted = not statistics_only or (name.endswith(_STATISTICS) and is_each_agents)
        if is_wanted and is_dense(buffer) and buffer.numel() and not buffer.is_complex():
            network.check_axis(buffer, "each buffer")
            found[name] = buffer if network.stacked else buffer[None]
    return found
