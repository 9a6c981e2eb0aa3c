"""An ordinary training script. The two marked lines make it decentralized.

torchrun --standalone --nproc-per-node 4 examples/plain.py     # four agents
torchdec-run --agents 4 examples/plain.py                      # four that outlive each other
python examples/plain.py                                       # still runs, as one
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec

images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train = TensorDataset(images[:1500], labels[:1500])
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
optimizer = torch.optim.NAdam(model.parameters(), lr=0.01)

network = torchdec.Network("pairs")  # <-- line 1
optimizer = torchdec.LowRank(optimizer, network, model=model)  # <-- line 2

# Here each agent takes a share with only a few of the digits. With a data set of its own, use partition="local".
sampler = torchdec.Sampler(train, network, partition="shards")
for epoch in range(15):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(train, batch_size=32, sampler=sampler):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

accuracy = (model(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"agent {network.local_agents[0]}: accuracy {accuracy:.3f}")
