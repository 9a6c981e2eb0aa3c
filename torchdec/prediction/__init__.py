"""A finished run's model with its preprocessing. Its one public name is `torchdec.load`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from torchdec._utils.files import PathLike

if TYPE_CHECKING:
    from torch import nn

    from torchdec.prediction._predictor import Predictor


def load(run_folder: PathLike, model: Callable[..., nn.Module] | None = None) -> Predictor:
    """A finished run's model, with the preprocessing that it was trained with.

    The result has `predict(rows)`, `probabilities(rows)`, `classes` and the `model` itself. The
    rows are the path of a file, a pandas DataFrame or an array. Columns are matched by name if they
    have any, and the label may be absent.

    A folder never chooses what code runs. If the run's model was your own, give as `model` the
    function or class that its `_target_` named. It is called with the stored keys.
    """
    from torchdec.prediction._predictor import Predictor  # which loads the table readers

    return Predictor(run_folder, model)
