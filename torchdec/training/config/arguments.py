"""Quoting the command line for Hydra, and suggestions for unknown keys."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchdec._utils.errors import InputError
from torchdec.training.config.settings import CONF, GROUPS, flattened, read_yaml

_PATHS = re.compile(r"out|.*\.(path|test_path|root|sheet)")
_COLUMNS = re.compile(r"data\.(label|group|columns|confirmed|ignore|categorical|names|positive|missing_values)")
_COUNTS = re.compile(r"steps|agents|min_agents|batch_size|eval_every|checkpoint_every|seed|.*\.(rows|rounds|features)")
_OTHER_NAMES = {"method": "algorithm", "graph": "topology", "learning_rate": "algorithm.lr", "epochs": "steps"}
_VALUED_FLAG = re.compile(r"--(cfg|package|config-\w+|out|info|experimental-rerun)|-([cpi]|c[pnd])")


def as_meant(arguments: Sequence[str]) -> list[str]:
    """The arguments, with each value that Hydra would refuse or misread in its syntax."""
    sweeps = bool({"--multirun", "-m", "hydra.mode=MULTIRUN"} & set(arguments))
    result = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        key, equals, value = argument.partition("=")
        is_flag = argument.startswith("-") or _VALUED_FLAG.fullmatch(before)
        if is_flag or key.startswith("~") or key.endswith("hydra.searchpath"):
            result.append(argument)
        elif not equals:
            raise InputError(f"{argument!r} is not key=value; put a value with spaces in quotes, as in 'key=a b'")
        elif key.lstrip("+") in (*GROUPS, "experiment") and re.fullmatch(
            r"(?i)null|true|false|nan|inf|[-+.\d]*", value
        ):
            options = ", ".join(sorted(path.stem for path in CONF.glob(f"{key.lstrip('+')}/*.yaml")))
            raise InputError(f"{argument} names no option; the options are {options} (--config-dir adds your own)")
        else:
            result.append(f"{key}={_value(key.lstrip('+'), value, sweeps)}")
    return result


def _value(key: str, value: str, sweeps: bool) -> str:
    if value in ("null", "") or "${" in value or re.fullmatch(r"""(['"]).*\1""", value, re.S):
        return value
    is_sweep = sweeps and re.search(r"^\w+\(.*\)$|\],|,\[", value)
    is_windows_path = _PATHS.fullmatch(key) and re.match(r"\\\\|[A-Za-z]:\\", value)
    has_escapes = "\\" in value and not is_windows_path
    if (is_sweep or has_escapes) and _parses(value):  # it is in Hydra's syntax already
        return value
    if sweeps and "," in value.strip(",") and not re.search(r"[\[{]|^\w+\(.*\)$", value):
        return ",".join(_value(key, part, False) for part in value.split(","))
    if _COUNTS.fullmatch(key) and re.fullmatch(r"\d+(\.\d*|(\.\d*)?[eE]\+?\d\d?)", value):
        return str(int(float(value))) if float(value).is_integer() else value
    if _PATHS.fullmatch(key):
        return _quoted(value)
    if _COLUMNS.fullmatch(key) and not (key == "data.missing_values" and value.startswith("{")):
        is_list = key != "data.label" and value.startswith("[") and value.endswith("]")
        if is_list and re.search("""['"]""", value) and _parses(value):
            return value
        names = filter(None, map(str.strip, value[1:-1].split(","))) if is_list else [value]
        joined = ",".join(name if re.fullmatch(r"-?\d+", name) else _quoted(name) for name in names)
        return f"[{joined}]" if is_list else joined
    return value if _parses(value) else _quoted(value)


def _parses(value: str) -> bool:
    if re.fullmatch(r"[A-Za-z0-9_.+-]+", value):
        return True
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def near_miss(key: str) -> str | None:
    """What to type instead of a key that the chosen options do not have."""
    options: dict[str, list[str]] = {}
    for path in sorted(CONF.glob("*/*.yaml"), key=lambda path: path.stem != "file"):
        if (group := path.parent.name) != "experiment":
            for name in read_yaml(path):
                options.setdefault(f"{group}.{name}", []).append(f"{group}={path.stem}")
    if key in options:
        choices = ["data=table", *options[key]] if "data=file" in options[key] else options[key]
        return f"it belongs to {' or '.join(choices[:3])}, so add that"
    if key in _OTHER_NAMES:
        return f"did you mean {_OTHER_NAMES[key]}=?"
    known = list(flattened(read_yaml(CONF / "config.yaml") | {"hydra": {}}))
    known += [*{name.split(".")[0] for name in options}, *options]
    found = [name for name in known if name.split(".")[-1] == key.split(".")[-1]]
    found = found or difflib.get_close_matches(key, known, 2, 0.75)
    return f"did you mean {'= or '.join(found[:3])}=?" if found else None
