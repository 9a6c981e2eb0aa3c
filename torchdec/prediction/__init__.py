"""A finished run's model with its preprocessing. Its one public name is `torchdec.load`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchdec._utils.files import PathLike

if TYPE_CHECKING:
    from torchdec.prediction._predictor import Predictor


def load(run_folder: PathLike) -> Predictor:
    """A finished run's model, with the preprocessing that it was trained with.

    The result has `predict(rows)`, `probabilities(rows)`, `classes` and the `model` itself. The
    rows are the path of a file, a pandas DataFrame or an array. Columns are matched by name if they
    have any, and the label may be absent.

    A run's config names the code that builds its model, so load only folders that you trust.
    """
    from torchdec.prediction._predictor import Predictor  # which loads the table readers

    return Predictor(run_folder)
