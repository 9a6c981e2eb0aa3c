"""A pickle names the private module of its class, so one that has moved keeps its earlier name."""

import sys


def keep_pickles_loading(package: str, modules: str, now: str | None = None) -> None:
    """Have these modules of the package stand for the module `now`, by default the package."""
    for name in modules.split():
        sys.modules[f"{package}.{name}"] = sys.modules[now or package]
