"""The gradients of a replicated model, from a plain forward and backward pass for each agent."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import torch
from torch import Tensor, nn

from torchdec.models._turns import Turns, seeded

#: Maps a module that stands for a local agent, and that agent's position, to its loss.
Loss = Callable[[nn.Module, int], Tensor]


class Passes:
    """An agent's backward pass follows its forward pass at once, while activations are cached.

    One agent's batch cannot keep several cores busy, so the agents are spread over torch's threads.
    Random layers all draw from one generator, so a model with any takes its passes one at a time.
    """

    def __init__(self, single: nn.Module, stacked: nn.Module, agents: Sequence[int], seed: int) -> None:
        self._stacked, self._agents, self._seed = stacked, agents, seed
        self._params = list(stacked.parameters())
        self._gradients = [torch.empty_like(param) for param in self._params]
        self._turns = [Turns(single, stacked) for _ in range(min(torch.get_num_threads(), len(agents)))]
        self._pool = _pool(len(self._turns)) if len(self._turns) > 1 else None

    def backward(self, loss: Loss, draws: int) -> None:
        """Set the stacked parameters' gradients. One that no local agent uses gets none."""
        used = None if self._pool is None else self._in_threads(self._pool, loss)
        if used is None:
            self._pool = None
            with contextlib.closing(seeded(self._agents, self._seed, draws, ())) as positions:
                used = self._take(self._turns[0], loss, positions)
        for number, (param, gradient) in enumerate(zip(self._params, self._gradients, strict=True)):
            param.grad = gradient if number in used else None

    def _in_threads(self, pool: ThreadPoolExecutor, loss: Loss) -> set[int] | None:
        """As `_take`, for all agents. If the model draws a random number, undo it and give None."""
        buffers, state = {buffer: buffer.clone() for buffer in self._stacked.buffers()}, torch.get_rng_state()
        positions = iter(range(len(self._agents)))  # shared: whichever thread is free takes the next
        jobs = [pool.submit(self._take, turns, loss, positions) for turns in self._turns]
        wait(jobs)
        used = set[int]().union(*(job.result() for job in jobs))
        if torch.get_rng_state().equal(state):
            return used
        torch.set_rng_state(state)
        for buffer, values in buffers.items():
            buffer.copy_(values)
        return None

    def _take(self, turns: Turns, loss: Loss, positions: Iterable[int]) -> set[int]:
        """Fill these agents' rows of the gradients. Return the numbers of the parameters used."""
        module, used = turns.module.train(), set()
        params = list(module.parameters())
        for k in turns.each(positions):
            loss(module, k).backward()
            for number, (param, gradient) in enumerate(zip(params, self._gradients, strict=True)):
                gradient[k] = 0 if param.grad is None else param.grad
                if param.grad is not None:
                    used.add(number)
                param.grad = None
        return used


def _pool(workers: int) -> ThreadPoolExecutor:
    """Threads that each have a share of torch's. Setting it changes the default, so restore it."""
    threads, pool, ready = torch.get_num_threads(), ThreadPoolExecutor(workers), threading.Barrier(workers)

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first use takes the default, so that comes first
        torch.set_num_threads(max(1, threads // workers))
        ready.wait()  # so that each job gets a thread of its own

    wait([pool.submit(take_share) for _ in range(workers)])
    torch.set_num_threads(threads)
    return pool
