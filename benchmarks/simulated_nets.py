"""The trainer's simulation of 16 nets under Gossip, against a plain loop over 16 modules that does no mixing.

    python -m benchmarks.simulated_nets

Fashion-MNIST, batches of 32 and Adam. The loop has fused Adam and channels_last, and evaluates at its best number of
rows at a time. Both run in one process, in alternating turns. Also the time of a run of one step.
"""

import argparse
import copy
import statistics
import subprocess
import sys
import time
from functools import partial

import torch
from torch.nn.functional import cross_entropy

from benchmarks._common import ROOT, scratch, table, task_and_optimizer
from torchdec.cli import compose

AGENTS, BATCH = 16, 32
SETTINGS = f"data=fashion_mnist agents={AGENTS} batch_size={BATCH} algorithm=gossip optimizer=adam"
STEPS = {"mlp": 100, "cnn": 8}
PIECES = {"mlp": (250, 500, 1000, 2000, 5000), "cnn": (32, 64, 128, 256, 512)}


def seconds(work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


class Simulator:
    def __init__(self, model: str) -> None:
        self.task, self.optimizer = task_and_optimizer(compose([*SETTINGS.split(), f"model={model}"]))

    def train(self, steps: int) -> None:
        for _ in range(steps):
            self.optimizer.step_after(partial(self.task.backward, self.optimizer.steps))

    def evaluate(self) -> None:
        self.task.evaluate(self.optimizer, final=True)


class PlainLoop:
    def __init__(self, task) -> None:
        def images(features):
            return torch.from_numpy(features).float().to(memory_format=torch.channels_last)

        self.models = [copy.deepcopy(task.single).to(memory_format=torch.channels_last) for _ in range(AGENTS)]
        self.optimizers = [torch.optim.Adam(model.parameters(), fused=True) for model in self.models]
        self.rows, self.labels = images(task.shards.features), task.shards.labels
        self.test_rows, self.test_labels = images(task.shards.test_features), task.shards.test_labels

    def train(self, steps: int) -> None:
        for model in self.models:
            model.train()
        for batches in torch.randint(len(self.rows), (steps, AGENTS, BATCH)):
            for model, optimizer, batch in zip(self.models, self.optimizers, batches, strict=True):
                optimizer.zero_grad()
                cross_entropy(model(self.rows.index_select(0, batch)), self.labels[batch]).backward()
                optimizer.step()

    @torch.inference_mode()
    def evaluate(self, piece: int, models: int = AGENTS + 1, of_training: bool = True) -> None:
        """The trainer's rows: the training set for the mean model, and the test set for that and for each agent."""
        for model in self.models:
            model.eval()
        if of_training:
            for rows, labels in zip(self.rows.split(piece), self.labels.split(piece), strict=True):
                float(cross_entropy(self.models[0](rows), labels, reduction="sum"))
        for model in [self.models[0], *self.models][:models]:
            for rows, labels in zip(self.test_rows.split(piece), self.test_labels.split(piece), strict=True):
                int((model(rows).argmax(1) == labels).sum())


def compared(name: str, ours, theirs, repeats: int, count: int = 1) -> list[str]:
    pairs = [(seconds(ours) / count, seconds(theirs) / count) for _ in range(repeats)]
    ratios = [a / b for a, b in pairs]
    times = [f"{1e3 * statistics.median(each):,.1f}" for each in zip(*pairs, strict=True)]
    return [name, *times, f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"]


def one_step() -> None:
    with scratch() as folder:
        subprocess.run([sys.executable, ROOT / "train.py", "steps=1", f"out={folder}"], check=True, capture_output=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(STEPS), choices=list(STEPS))
    parser.add_argument("--repeats", type=int, default=3, help="of an evaluation; steps get five times as many")
    given, rows = parser.parse_args(), []
    for model in given.models:
        ours, steps = Simulator(model), STEPS[model]
        loop = PlainLoop(ours.task)
        ours.train(2), loop.train(2)
        pair = partial(ours.train, steps), partial(loop.train, steps)
        rows.append(compared(f"a step, {model}", *pair, 5 * given.repeats, steps))
        piece = min(PIECES[model], key=lambda n: min(seconds(partial(loop.evaluate, n, 1, False)) for _ in range(2)))
        rows.append(compared(f"an evaluation, {model}", ours.evaluate, partial(loop.evaluate, piece), given.repeats))
    bare = partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
    one_step()
    rows.append(compared("a run of one step, against `import torch`", one_step, bare, given.repeats))
    table(["", "torchdec, ms", "plain PyTorch, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
