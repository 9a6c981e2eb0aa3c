"""What `torchdec.load` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchdec._utils.errors import InputError, warn
from torchdec._utils.files import PathLike
from torchdec._utils.sparse import Matrix
from torchdec.data.internal import IMAGE_SHAPES, NewRows, new_rows, outcomes, scaled_pixels
from torchdec.models.internal import LinearModel, predicted
from torchdec.prediction._building import Builder
from torchdec.prediction._stored import Stored

_NUMBERS_AT_ONCE = 2**18


class Predictor:
    """`classes` has the label of each column of `probabilities`, and is None in a regression.

    `trained_on` has the paths of the run's data files, as they were given.
    """

    def __init__(self, run_folder: PathLike, model: Builder | None = None) -> None:
        self._stored = stored = Stored(run_folder, model)
        self.trained_on = stored.trained_on
        self._model = stored.model(stored.shape) if stored.shape else None
        classes = stored.classes
        is_whole = classes and all(isinstance(c, float) and c.is_integer() for c in classes)
        self.classes = [int(label) for label in classes] if is_whole else classes

    @property
    def model(self) -> nn.Module:
        """It takes the features after their preprocessing."""
        if self._model is None:
            raise InputError(f"{self._stored.folder} does not say what shape its rows have; call predict first")
        return self._model

    def predict(self, rows: object) -> np.ndarray:
        """One of `classes` for each row, or in a regression its value."""
        return self.outcome(self.read(rows))[0]

    def probabilities(self, rows: object) -> np.ndarray:
        """[rows, classes]."""
        probabilities = self.outcome(self.read(rows))[1]
        if probabilities is None:
            raise InputError("this run is a regression, which has no classes; use predict")
        return probabilities

    def read(self, rows: object, keep: Sequence[str] = (), **given: str | None) -> NewRows:
        """Internal. `given` is as for `Stored.style`."""
        recipe = self._stored.recipe
        found = new_rows(rows, recipe, self._stored.style(**given), keep)
        if found.labels is None or "positive" not in recipe:
            return found
        labels = outcomes(found.labels, recipe["positive"]).astype(str)
        return found._replace(labels=np.where(found.labels == "", "", labels))

    @torch.no_grad()
    def outcome(self, rows: NewRows) -> tuple[np.ndarray, np.ndarray | None]:
        """Internal: the predictions and the probabilities."""
        features = self._shaped(rows)
        if self._model is None:
            self._model = self._stored.model(features.shape[1:])
        step = max(1, _NUMBERS_AT_ONCE // math.prod(features.shape[1:]))
        if isinstance(self._model, LinearModel) and not isinstance(features, np.ndarray):
            step = features.shape[0]
        starts = range(0, features.shape[0], step)
        margins = torch.cat([self._margins(features[k : k + step]) for k in starts]).double()
        if margins.isnan().any():
            raise InputError(
                f"{self._stored.folder}: the model gives NaN; it is damaged, or a feature is far too large"
            )
        if self.classes is None:
            return margins[:, 0].numpy(), None
        if margins.shape[1] > 1:
            probabilities = margins.softmax(1)
        else:
            is_least_squares = self._stored.config["model"]["_target_"].endswith("least_squares")
            second = ((margins + 1) / 2).clamp(0, 1) if is_least_squares else margins.sigmoid()
            probabilities = torch.cat([1 - second, second], 1)
        return np.array(self.classes)[predicted(margins).numpy()], probabilities.numpy()

    def _shaped(self, rows: NewRows) -> Matrix:
        features, stored = rows.features, self._stored
        if not features.shape[0]:
            raise InputError(f"{rows.source}: there is no row")
        shape = tuple(stored.shape or features.shape[1:])
        size = math.prod(shape)
        if not isinstance(features, np.ndarray):
            if features[:, size:].nnz:
                warn(f"{rows.source} has features beyond the {size} that training saw")
            features = features.copy()
            features.resize(features.shape[0], size)
            return features
        if features[0].size != size:
            raise InputError(f"{rows.source}: a row has shape {features.shape[1:]}, and the model takes {shape}")
        if not np.isfinite(features).all():
            raise InputError(f"{rows.source}: the features hold NaN or infinity")
        if len(shape) == 3 and features.shape[1:] == (*shape[1:], shape[0]) != shape:  # colour last
            features = features.transpose(0, 3, 1, 2)
        features = features.reshape(len(features), *shape)
        if stored.data in IMAGE_SHAPES and features.min() >= 0 and not (features % 1).any():  # raw
            return scaled_pixels(stored.data, features)
        return features

    def _margins(self, features: Matrix) -> Tensor:
        model, scaling = self.model, self._stored.scaling
        dtype = next(model.parameters()).dtype
        if isinstance(model, LinearModel) and not isinstance(features, np.ndarray):  # kept sparse
            weight = model.weight.double() / (scaling["scale"].flatten() if scaling else 1)
            shift = weight @ scaling["mean"].flatten().double() if scaling else 0
            return torch.from_numpy(features @ weight.numpy().T) - shift + (0 if model.bias is None else model.bias)
        values = torch.tensor(features if isinstance(features, np.ndarray) else features.toarray(), dtype=torch.float64)
        if scaling:
            values = (values.view(-1, *scaling["mean"].shape) - scaling["mean"]) / scaling["scale"]
        return model((values.flatten(1) if isinstance(model, LinearModel) else values).to(dtype))
