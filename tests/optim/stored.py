"""The runs behind tests/fixtures/optimizer-format-*.pt, in public names, so that any release can store them.

python -m tests.optim.stored FILE [RUN ...]
"""

import sys

import torch
from torch.optim import SGD, Adam

import torchdec
from torchdec import optim

STORED_STEPS = 7
CENTRES = torch.linspace(-2, 3, 60, dtype=torch.float64).sin().view(4, 5, 3) + 0.5


def saga(x, network):
    def losses(indices):
        return (x[:, None] - CENTRES.take_along_dim(indices[..., None], 1)).square().sum(2)

    return optim.PMGT(optim.SAGA([x], losses, 5, batch_size=2), network, lr=0.05)


RUNS = {
    "Gossip": ("random_directed", lambda x, network: optim.Gossip(SGD([x], lr=0.1), network, overlap=True)),
    "GradientTracking": ("bernoulli", lambda x, network: optim.GradientTracking(Adam([x], lr=0.1), network)),
    "FlexATC": ("ring", lambda x, network: optim.FlexATC(SGD([x], lr=0.1), network, p=0.5)),
    "GradientTracking, 4 bits": ("pairs", lambda x, network: optim.GradientTracking(SGD([x], 0.1), network, bits=4)),
    "LowRank": ("pairs", lambda x, network: optim.LowRank(SGD([x], lr=0.1), network, rank=1)),
    "LocalSteps": ("pairs", lambda x, network: optim.LocalSteps(Adam([x], lr=0.1), network, period=3, bits=4)),
    "APD": ("random_directed", lambda x, network: optim.APD([x], network, lr=0.1)),
    "DDA": ("bernoulli", lambda x, network: optim.DDA([x], network, lr=0.1, mu=0.5, averaged=True)),
    "PGExtra": ("ring", lambda x, network: optim.PGExtra([x], network, lr=0.1)),
    "P2D2": ("ring", lambda x, network: optim.P2D2([x], network, lr=0.1)),
    "PMGT": ("ring", saga),
}


def begin(name):
    graph, make = RUNS[name]
    x = torch.zeros((4, 5, 3) if name == "LowRank" else (4, 3), dtype=torch.float64, requires_grad=True)
    if graph != "random_directed":
        torchdec.prox.register(x, torchdec.prox.L1(0.1))
    return x, make(x, torchdec.Network(graph, agents=4))


def advance(x, optimizer, steps):
    for _ in range(steps):
        x.grad = x.detach() - (CENTRES if x.ndim == 3 else CENTRES[:, 0])
        optimizer.step()


if __name__ == "__main__":
    stored = {}
    for name in sys.argv[2:] or RUNS:
        x, optimizer = begin(name)
        advance(x, optimizer, STORED_STEPS)
        stored[name] = {"x": x.detach().clone(), "optimizer": optimizer.state_dict()}
    torch.save(stored, sys.argv[1])
