"""Reading a run's folder, also one from before it had a preprocessing.json."""

from __future__ import annotations

import inspect
import json
import math
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike
from torchdec.data.internal import IMAGE_SHAPES

_FORMAT = 1
_SHAPES = {**IMAGE_SHAPES, "digits": (1, 8, 8)}


class Stored:
    """
    Attributes:
        data: The name of the run's loader.
        shape: That of a row, unless only new rows can tell.
    """

    def __init__(self, folder: PathLike, style: Mapping[str, Any] | None = None) -> None:
        self.folder = Path(folder).expanduser()
        if not (self.folder / "config.yaml").exists():
            below = sorted(str(file.parent) for file in self.folder.glob("*/config.yaml"))
            hint = f"; there are runs below it, such as {below[0]}" if below else ""
            raise InputError(f"{folder} is no run's folder: it has no config.yaml{hint}")
        if not (self.folder / "result.json").exists():
            raise InputError(f"{folder} has no result yet; let the run end, or resume it")
        self.result, self.config = self._read("result.json"), self._read("config.yaml")
        if self.result.get("status") == "diverged":
            raise InputError(f"{folder} has no model, as the run diverged")
        self.weights = self._read("model.pt")
        is_scaled = self.config["data"].get("standardize")
        self.scaling = self._read("scaling.pt") if is_scaled else None
        self.data = self.config["data"]["_target_"].removeprefix("torchdec.data.")
        recipe = self._read("preprocessing.json") if (self.folder / "preprocessing.json").exists() else {}
        first = next(iter(self.weights.values()))
        flat = first.shape[1:] if first.ndim == 2 and self.config["model"]["_target_"].startswith("torchdec.") else None
        self.shape: Sequence[int] | None = recipe.get("shape") or _SHAPES.get(self.data) or flat
        self.recipe = recipe if "plan" in recipe else self._plain_recipe(recipe)
        zero_based = self.config["data"].get("zero_based")
        if recipe.get("index_base") is None and zero_based is not None:
            self.recipe["index_base"] = int(not zero_based)
        self.recipe["shape"] = self.shape and list(self.shape)
        style = {name: self.config["data"].get(name) for name in ("encoding", "decimal")} | dict(style or {})
        style["usual_sheet"] = self.config["data"].get("sheet")
        self.recipe["style"] = style | {"decimal": {"point": ".", "comma": ","}.get(style["decimal"], style["decimal"])}

    def model(self, shape: Sequence[int]) -> nn.Module:
        keys = dict(self.config["model"])
        name = keys.pop("_target_")
        try:
            make = pkgutil.resolve_name(name)
        except (ImportError, AttributeError) as error:
            raise InputError(f"the run's model {name} cannot be imported: {error}") from None
        offered = {"shape": tuple(shape), "classes": len(self.result["classes"] or ())}
        with torch.random.fork_rng(devices=[]):
            model = make(**{k: v for k, v in offered.items() if k in inspect.signature(make).parameters} | keys)
        try:
            model.to(getattr(torch, self.config["dtype"])).load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"{self.folder / 'model.pt'} does not fit rows of shape {tuple(shape)}: {error}") from None
        return model.eval()

    def _plain_recipe(self, recipe: dict[str, Any]) -> dict[str, Any]:
        """For features that are the columns as they are. A gap is filled with the mean if that is known, else 0."""
        data, names = self.config["data"], self.result.get("columns")
        count = len(names) if names else math.prod(self.shape or (0,))
        if not names and count > 10**6:  # sparse rows, which no table will hold
            return {**recipe, "plan": [], "layout": []}
        has_header, names = bool(names), names or [f"feature {k + 1}" for k in range(count)]
        means = self.scaling["mean"].flatten().tolist() if self.scaling else [0.0] * count
        plan = [{"name": n, "kind": "number", "marks": False, "fill": m} for n, m in zip(names, means, strict=False)]
        label, ignored = data.get("label"), data.get("ignore")
        ignored = ignored if isinstance(ignored, list) else [] if ignored is None else [ignored]
        name = recipe.get("label") or (label if isinstance(label, str) else "label")
        width = count + 1 + len(ignored)
        others = {column % width: "" for column in ignored if isinstance(column, int)}
        others[(label if isinstance(label, int) else -1) % width] = name
        features = iter(names)
        layout = [others[place] if place in others else next(features, "") for place in range(width)]
        return {**recipe, "plan": plan, "label": name, "layout": layout, "has_header": has_header}

    def _read(self, name: str) -> Any:
        path = self.folder / name
        try:
            if path.suffix == ".pt":
                return torch.load(path, map_location="cpu", weights_only=True)
            if path.suffix == ".yaml":
                import yaml

                return yaml.safe_load(path.read_text(encoding="utf-8"))
            values = json.loads(path.read_text(encoding="utf-8"))
            version = values["format"]
        except FileNotFoundError:
            raise InputError(f"{path} is missing") from None
        except Exception as error:  # damage can surface as nearly any error
            raise InputError(f"{path} is damaged ({type(error).__name__})") from None
        if version > _FORMAT:
            raise InputError(f"{path} has format {version}, and this torchdec reads {_FORMAT}; upgrade it")
        return values
