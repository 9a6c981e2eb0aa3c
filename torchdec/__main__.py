"""`python -m torchdec` and `torchrun -m torchdec`."""

from torchdec.cli import train

if __name__ == "__main__":
    train()
