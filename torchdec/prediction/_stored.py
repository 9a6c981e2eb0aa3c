"""Reading a run's folder, also one from before it had a preprocessing.json."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from torchdec._utils.errors import InputError, parsing
from torchdec._utils.files import PathLike
from torchdec._utils.stored import load_config, load_tensors
from torchdec.data.internal import DECIMALS, IMAGE_SHAPES, Column, Recipe, Style, checked_recipe
from torchdec.prediction._building import Builder, built, model_builder

_FORMATS = {"result.json": 1, "preprocessing.json": 3}
_SHAPES = {**IMAGE_SHAPES, "digits": (1, 8, 8)}


class Stored:
    """`data` names the run's loader. `shape` is that of a row, unless only new rows can tell."""

    def __init__(self, folder: PathLike, model: Builder | None) -> None:
        self.folder = Path(folder).expanduser()
        if not (self.folder / "config.yaml").exists():
            below = sorted(str(file.parent) for file in self.folder.glob("*/config.yaml"))
            hint = f"; there are runs below it, such as {below[0]}" if below else ""
            raise InputError(f"{folder} is no run's folder: it has no config.yaml{hint}")
        if not (self.folder / "result.json").exists():
            raise InputError(f"{folder} has no result yet; let the run end, or resume it")
        with parsing(lambda error: f"{folder} is damaged: its files do not fit together ({error!r})"):
            self._read_all(model)

    def _read_all(self, model: Builder | None) -> None:
        self.result, self.config = self._read("result.json"), self._read("config.yaml")
        if self.result.get("status") == "diverged":
            raise InputError(f"{self.folder} has no model, as the run diverged")
        self.classes = self.result["classes"]
        self._builder = model_builder(self.config["model"], model)
        self.weights = self._read("model.pt")
        keys = self.config["data"]
        self.scaling = self._read("scaling.pt") if keys.get("standardize") else None
        self.trained_on = [keys[name] for name in ("path", "test_path") if isinstance(keys.get(name), str)]
        self.data = keys["_target_"].removeprefix("torchdec.data.")
        has_recipe = (self.folder / "preprocessing.json").exists()
        stored = self._read("preprocessing.json") if has_recipe else {}
        recipe = checked_recipe(stored, self.folder / "preprocessing.json")
        self.shape: Sequence[int] | None = recipe.get("shape") or _SHAPES.get(self.data)
        first = next(iter(self.weights.values()))
        if first.ndim == 2 and self.config["model"]["_target_"].startswith("torchdec."):
            self.shape = self.shape or first.shape[1:]
        sizes = [] if self.scaling is None else [self.scaling[name].numel() for name in ("mean", "scale")]
        if self.shape and any(size != math.prod(self.shape) for size in sizes):
            raise InputError(f"{self.folder / 'scaling.pt'} does not fit rows of shape {tuple(self.shape)}")
        self.recipe = recipe if "plan" in recipe else recipe | self._plain_recipe(recipe.get("label"))
        if recipe.get("index_base") is None and keys.get("zero_based") is not None:
            self.recipe["index_base"] = int(not keys["zero_based"])
        self.recipe["shape"] = self.shape and list(self.shape)

    def style(self, sheet: str | None = None, decimal: str | None = None, option: str | None = None) -> Style:
        """That of the training file, but for what is given. `option` is what sets `decimal`."""
        keys = self.config["data"]
        decimal = decimal or keys.get("decimal")
        return Style(
            decimal=decimal and DECIMALS.get(decimal, decimal),
            encoding=keys.get("encoding"),
            sheets=[keys.get("sheet"), None] if sheet is None else [sheet],
            least_columns=1,
            decimal_option=option or Style.decimal_option,
        )

    def model(self, shape: Sequence[int]) -> nn.Module:
        offered = {"shape": tuple(shape), "classes": len(self.classes or ())}
        try:
            return built(self._builder, offered, self.config.get("dtype"), self.weights)
        except RuntimeError as error:
            raise InputError(f"{self.folder / 'model.pt'} does not fit rows of shape {tuple(shape)}: {error}") from None

    def _plain_recipe(self, label_name: str | None) -> Recipe:
        """For columns that are features as they are. A missing value gets the mean, or else 0."""
        data, names = self.config["data"], self.result.get("columns")
        count = len(names) if names else math.prod(self.shape or (0,))
        if not names and count > 10**6:  # sparse rows, which no table will hold
            return Recipe(plan=[], layout=[])
        has_header, names = bool(names), names or [f"feature {k + 1}" for k in range(count)]
        means = self.scaling["mean"].flatten().tolist() if self.scaling else [0.0] * count
        pairs = zip(names, means, strict=False)
        plan = [Column(name=name, kind="number", marks=False, fill=mean) for name, mean in pairs]
        label, ignored = data.get("label"), data.get("ignore")
        ignored = ignored if isinstance(ignored, list) else [] if ignored is None else [ignored]
        name = label_name or (label if isinstance(label, str) else "label")
        width = count + 1 + len(ignored)
        others = {column % width: "" for column in ignored if isinstance(column, int)}
        others[(label if isinstance(label, int) else -1) % width] = name
        features = iter(names)
        layout = [others[k] if k in others else next(features, "") for k in range(width)]
        return Recipe(plan=plan, label=name, layout=layout, has_header=has_header)

    def _read(self, name: str) -> Any:
        path = self.folder / name
        if not path.is_file():
            raise InputError(f"{path} is missing")
        with parsing(lambda error: f"{path} is damaged ({type(error).__name__})"):
            if path.suffix == ".pt":
                return load_tensors(path.read_bytes(), path)
            if path.suffix == ".yaml":
                return load_config(path)
            values = json.loads(path.read_text(encoding="utf-8"))
            version = values["format"]
        if version > _FORMATS[name]:
            raise InputError(f"{path} has format {version}, and this torchdec reads {_FORMATS[name]}; upgrade it")
        return values
