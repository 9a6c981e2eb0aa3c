"""Train from a checkout: `python train.py --help`, or `torchrun --standalone --nproc-per-node 4 train.py`."""

from torchdec.cli import train

if __name__ == "__main__":
    train()
