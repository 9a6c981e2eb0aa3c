"""Words and values from a peer or a file, made safe to show and to use."""

from __future__ import annotations

from typing import Any

from torchdec._utils.errors import InputError


def printable(text: object, most: int = 200) -> str:
    """On one line of bounded length, with nothing that a terminal would act on."""
    whole = str(text)
    short = whole if len(whole) <= most else whole[: most - 3] + "..."
    return "".join(letter if letter.isprintable() else " " for letter in short)


def printable_lines(text: str, most: int) -> str:
    """As `printable`, but the line breaks stay."""
    return "\n".join(printable(line, most) for line in text[:most].split("\n"))


def typed(value: object, kind: Any, fault: str, error: type[Exception] = InputError) -> Any:
    """Plain data as that type. Else it raises `error` with the words `fault`, and what does not fit."""
    import msgspec

    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as misfit:
        raise error(f"{fault} ({printable(misfit)})") from None
