"""What the fork server does once, so that the tests' processes need not."""

import gc
import importlib

SLOW_IMPORTS = [
    "torch._dynamo",
    "torch.distributed.tensor",
    "scipy.optimize",
    "scipy.sparse.csgraph",
    "sklearn.datasets",
    "sklearn.linear_model",
    "tensorboard.backend.event_processing.event_accumulator",
    "tensorboard.plugins.hparams.summary_v2",
    "networkx",
    "tensorboard.summary.writer.record_writer",
    "PIL.PngImagePlugin",
    "encodings.idna",
    "hypothesis",
    "pytest",
    "torchdec.network.membership.elastic",
    "torchdec.data._file",
    "torchdec.optim",
    "torchdec.prediction",
    "torchdec.prediction.internal",
    "torchdec.training.internal",
    "torchdec.cli",
]

for name in SLOW_IMPORTS:
    importlib.import_module(name)
gc.freeze()  # or a child's first full collection walks, and so copies, the whole heap
gc.set_threshold(50_000)
