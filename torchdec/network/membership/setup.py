"""The trainer's set-up among agents that come and go."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchdec.network.membership.elastic import Company
from torchdec.network.membership.setup_log import as_text, from_text
from torchdec.network.transport.members import Members


class SetUp(Members):
    """All listed agents. Each collective is held among those that were there at the start, and read by the rest.

    So the result of `gather` may lack this agent's value, and is not to be indexed by rank.
    """

    survives = True

    def __init__(self, company: Company) -> None:
        super().__init__(None, company.agents, company.rules.timeout, place=(company.agent, company.agents))
        self._company = company

    def gather(self, value: Any) -> list[Any]:
        return self._company.agree("a list", lambda members: members.gather(value))

    def decide(self, choice: Callable[[], Any]) -> Any:
        return self._company.agree("a choice", lambda members: members.decide(choice))

    def require_same(self, settings: Mapping[str, Any]) -> None:
        self._company.require_same(settings)

    @contextlib.contextmanager
    def refusing_together(self) -> Iterator[None]:
        yield  # the others go on without an agent that fails

    def _reduce(self, tensor: Tensor, operation: dist.ReduceOp.RedOpType) -> Tensor:
        def collective(members: Members) -> Any:
            return as_text((members.sum if operation == dist.ReduceOp.SUM else members.max)(tensor.clone()))

        return tensor.copy_(from_text(self._company.agree("a total", collective), tensor))
