"""Ending a process on an error: a user's mistake in a line, and each cause once on a host."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torchdec._utils.errors import InputError, NetworkError
from torchdec._utils.exit_status import note_failure
from torchdec._utils.launcher_notes import note_lasting_failure
from torchdec.training._signals import Interrupted
from torchdec.training.config.arguments import near_miss
from torchdec.training.storage import torchrun


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Show warnings and errors briefly, unless TORCHDEC_TRACEBACK=1. Exit non-zero on an error."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print(f"warning: {message}")
            _show_events()
            yield
    except Interrupted as stop:
        say_once(str(stop))
        sys.exit(128 + stop.signal_number)
    except KeyboardInterrupt:
        note_failure()
        sys.exit(130)
    except NetworkError as error:
        # Each agent's view helps to find a dead peer, unless a process here has printed the cause.
        time.sleep(0.02)
        folder = torchrun.attempt_folder()
        if folder is None or not (folder / "torchdec-told").exists():
            _print(_message(error))
        sys.exit(1)
    except Exception as error:
        note_failure()
        if isinstance(error, InputError | HydraException | OmegaConfBaseException):
            note_lasting_failure()
        say_once(_message(error))
        sys.exit(1)


def say_once(text: str) -> None:
    """Print to stderr, unless another process of this torchrun attempt on this host came first."""
    if (folder := torchrun.attempt_folder()) is not None:
        try:
            (folder / "torchdec-told").touch(exist_ok=False)
        except FileExistsError:
            time.sleep(0.2)  # this process's exit makes torchrun stop the one that is printing
            return
        except OSError:
            pass  # better twice than never
    _print(text)


def _message(error: Exception) -> str:
    if not os.environ.get("TORCHDEC_TRACEBACK"):
        if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
            advice = "use fewer rows (data.rows), features or agents, or more hosts"
            return f"error: this host has run out of memory; {advice}"
        if isinstance(error, InputError | NetworkError):
            return f"error: {error}"
        if isinstance(error, HydraException | OmegaConfBaseException):
            return f"error: {_config_fault(error)}"
    return "".join(traceback.format_exception(error)).rstrip()


def _config_fault(error: Exception) -> str:
    """Hydra's several paragraphs as one line."""
    first = str(error).strip().splitlines()[0]
    if options := getattr(error, "options", None):
        return f"{first}; the options are {', '.join(options)} (--config-dir adds your own)"
    if first.startswith("Could not override") and "defaults list" not in str(error):
        key = first.split("'")[1]
        advice = near_miss(key) or "--cfg job lists those that there are"
        return f"there is no setting {key!r} with these choices; {advice}"
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else ""
    reason = str(cause).strip().partition("\n")[0]
    return first if reason in ("", first) else f"{first}: {reason}"


def _show_events() -> None:
    """With TORCHDEC_LOG=1, print what the library sends to `logging`."""
    logger = logging.getLogger("torchdec")
    if os.environ.get("TORCHDEC_LOG") and not logger.handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)


def _print(text: str) -> None:
    sys.stderr.write(f"{text}\n")  # one write, so that processes' lines do not interleave
    sys.stderr.flush()
