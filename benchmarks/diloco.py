"""With DiLoCo's settings, the iterates of `LocalSteps` are those of torchft's DiLoCo. Needs root.

    pip install torchft==0.2.0 opentelemetry-sdk==1.39.1 opentelemetry-exporter-otlp-proto-http==1.39.1
    sudo python -m benchmarks.diloco

torchft listens everywhere, so the processes get a network namespace to themselves.
"""

import sys
from functools import partial

import torch
from torch import nn

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._namespaces import namespaces
from examples.text import BATCH, CONTEXT, Transformer

AGENTS, STEPS, SETTINGS = 3, 22, {"period": 5, "outer_lr": 0.7, "outer_momentum": 0.9}
LEARNER = contenders.Learner(partial(torch.optim.AdamW, lr=3e-3), lambda: Transformer().double(), nn.Module.__call__)


def compare() -> None:
    rank, runs = torchdec.Network().local_agents[0], []
    for build in (partial(contenders.ours, method=torchdec.LocalSteps, share_moments=False), contenders.diloco):
        contender, draws, iterates = build(LEARNER, **SETTINGS), torch.Generator().manual_seed(rank), []
        with contender.closing:
            for _ in range(STEPS):
                contender.step(torch.randint(30, (BATCH, CONTEXT + 1), generator=draws) + 20 * rank)
                iterates.append(nn.utils.parameters_to_vector(contender.model.parameters()).detach())
        runs.append(torch.stack(iterates))
    moved, apart = (runs[0][-1] - runs[0][0]).abs().max(), (runs[0] - runs[1]).abs().max()
    print(f"agent {rank}: weights moved by up to {moved:.2g}, and differ from torchft's by {apart:.2g}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["agent"]:
        compare()
    else:
        with namespaces(AGENTS) as hosts:
            agents = hosts.ranks([sys.executable, "-m", __spec__.name, "agent"], one_host=True)
            sys.exit(max(each.wait() for each in agents))
