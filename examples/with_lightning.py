"""PyTorch Lightning, with torchdec in place of DDP. Lightning launches the agents.

python examples/with_lightning.py 4
"""

import sys

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
import torchdec.lightning

images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train = TensorDataset(images[:1500], labels[:1500])


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.NAdam(self.parameters(), lr=0.01)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 10)]

    def train_dataloader(self):  # each agent has only some of the digits
        sampler = torchdec.Sampler(train, self.trainer.strategy.network, partition="shards")
        return DataLoader(train, batch_size=32, sampler=sampler)


model = Classifier()
trainer = lightning.Trainer(
    strategy=torchdec.lightning.Strategy(torchdec.LowRank, "pairs", own_data=True),
    accelerator="cpu",
    devices=int(sys.argv[1]) if sys.argv[1:] else 4,
    max_epochs=10,
    default_root_dir="runs",
)
trainer.fit(model)

accuracy = (model.net(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"agent {trainer.global_rank}: accuracy {accuracy:.3f}")
