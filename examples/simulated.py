"""Sixteen agents in one process, with BatchNorm, dropout and TensorBoard.

python examples/simulated.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchdec

images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train = TensorDataset(images[:1440], labels[:1440])
single = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 10))

network = torchdec.Network("torus", agents=16)
model = torchdec.replicate(single, network)  # inputs and outputs are [agents, batch, ...]
optimizer = torchdec.GradientTracking(torch.optim.Adam(model.parameters(), lr=0.01), network)
sampler = torchdec.Sampler(train, network, partition="dirichlet", alpha=2.0)

with SummaryWriter("runs/simulated") as writer:
    for epoch in range(12):
        sampler.set_epoch(epoch)
        for batch in DataLoader(train, batch_size=16 * len(network.local_agents), sampler=sampler, drop_last=True):
            x, y = map(sampler.stack, batch)
            optimizer.zero_grad()
            losses = nn.functional.cross_entropy(model(x).mT, y, reduction="none")
            losses.mean(1).sum().backward()  # the mean over an agent's batch, summed over the agents
            optimizer.step()
        torchdec.log(optimizer, writer)

with optimizer.solution(average=True, model=model):
    single.load_state_dict(model.agent_state_dict())
accuracy = (single.eval()(images[1440:]).argmax(1) == labels[1440:]).float().mean()
print(f"averaged model: accuracy {accuracy:.3f}")
