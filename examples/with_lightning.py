"""PyTorch Lightning, with torchdec in place of DDP. Each process runs a single-device Trainer.

torchrun --standalone --nproc-per-node 4 examples/with_lightning.py
"""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec

network = torchdec.Network("ring")


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torchdec.GradientTracking(torch.optim.Adam(self.parameters(), lr=0.01), network)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 15)]


images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train = TensorDataset(images[:1500], labels[:1500])
loader = DataLoader(train, batch_size=32, sampler=torchdec.Sampler(train, network, partition="shards"))

model = Classifier()
trainer = lightning.Trainer(
    accelerator="cpu",
    strategy=lightning.pytorch.strategies.SingleDeviceStrategy(),  # not DDP, which would average the gradients
    max_epochs=15,
    default_root_dir=f"runs/lightning/agent-{network.local_agents[0]}",  # each agent has a state of its own
    logger=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(model, loader)

accuracy = (model.net(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"agent {network.local_agents[0]}: accuracy {accuracy:.3f}")
