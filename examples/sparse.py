"""A sparse model: an L1 hook sets weights to exactly zero, under Adam too.

torchrun --standalone --nproc-per-node 4 examples/sparse.py
"""

import torch

import torchdec

network = torchdec.Network("ring")
own = torch.Generator().manual_seed(network.local_agents[0])
x = torch.randn(200, 50, generator=own)
y = x[:, :5].sum(1, keepdim=True) + 0.1 * torch.randn(200, 1, generator=own)  # 5 of the 50 features matter

model = torch.nn.Linear(50, 1)
torchdec.prox.register(model.weight, torchdec.prox.L1(0.1))
optimizer = torchdec.GradientTracking(torch.optim.Adam(model.parameters(), lr=0.05), network)

for _ in range(300):
    optimizer.zero_grad()
    torch.nn.functional.mse_loss(model(x), y).backward()
    optimizer.step()

with optimizer.solution(average=True):
    if network.local_agents[0] == 0:
        torch.save(model.state_dict(), "sparse.pt")
        print(f"{model.weight.count_nonzero()} of 50 weights are not zero; saved sparse.pt")
