"""Several processes as one agent: DDP or FSDP2 inside each host, and torchdec between the hosts.

torchrun --standalone --nproc-per-node 4 examples/two_levels.py [fsdp]     # two agents of two processes each
"""

import sys

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset

import torchdec

PER_AGENT = 2  # on GPU hosts, the GPUs of one; then use "cuda" and "nccl" below

if not dist.is_initialized():
    dist.init_process_group("gloo")
mesh = init_device_mesh("cpu", (dist.get_world_size() // PER_AGENT, PER_AGENT), mesh_dim_names=("between", "within"))

torch.manual_seed(0)  # FSDP2 cuts each process's shard from its own copy
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
if "fsdp" in sys.argv:
    fully_shard(model, mesh=mesh["within"])
else:
    model = nn.parallel.DistributedDataParallel(model, process_group=mesh["within"].get_group())

# Each process talks to those at its own place in the other agents.
network = torchdec.Network("pairs", group=mesh["between"].get_group())
optimizer = torchdec.GradientTracking(torch.optim.Adam(model.parameters(), lr=0.01), network, model=model)

images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train = TensorDataset(images[:1500], labels[:1500])
sampler = torchdec.Sampler(train, network, partition="shards", within=mesh["within"])
for epoch in range(5):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(train, batch_size=16, sampler=sampler):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

accuracy = (model(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"agent {network.local_agents[0]}: accuracy {accuracy:.3f}")
