"""Whether this process is ending on an error, which Python does not tell its exit handlers."""

import ctypes
import functools
import gc
import inspect
import signal
import sys
from typing import NoReturn

_failed = _interrupted = False


def note_failure() -> None:
    """Say that this process is ending on an error, where no uncaught exception shows that."""
    global _failed
    _failed = True


def has_failed() -> bool:
    """In an exit handler, whether there was an error."""
    pending = sys.exc_info()[1]  # multiprocessing calls its handlers while one is being raised
    if isinstance(pending, SystemExit):
        return _failed or _is_error(pending.code)
    return _failed or pending is not None or hasattr(sys, "last_value")


def was_interrupted() -> bool:
    """In an exit handler, whether Ctrl-C or another signal has asked this process to stop."""
    error = sys.exc_info()[1] or getattr(sys, "last_value", None)
    if isinstance(error, SystemExit):
        return _is_signal(error.code)
    return _interrupted or isinstance(error, KeyboardInterrupt)


@functools.cache
def watch_exit_code() -> None:
    """Have `has_failed` see a SystemExit with a non-zero code too.

    No hook is called for that exception, and it is gone before the exit handlers run. But the
    interpreter reads its `code`, so that attribute becomes a property with the same value.
    """
    slot = vars(SystemExit)["code"]

    def read(error: SystemExit) -> object:
        global _interrupted
        code, frame = slot.__get__(error), inspect.currentframe()
        is_uncaught = frame is not None and frame.f_back is None
        if is_uncaught and _is_error(code):
            note_failure()
            _interrupted = _is_signal(code)
        return code

    def exit(status: object = None, /) -> NoReturn:
        raise SystemExit(status)

    (attributes,) = gc.get_referents(vars(SystemExit))
    attributes["code"] = property(read, slot.__set__)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))
    # Before Python 3.12, the built-in function ends a process without ever making the exception.
    if sys.version_info < (3, 12) and inspect.isbuiltin(sys.exit):
        sys.exit = functools.wraps(sys.exit)(exit)


def _is_signal(code: object) -> bool:
    return code in (128 + signal.SIGINT, 128 + signal.SIGTERM)


def _is_error(code: object) -> bool:
    return code is not None and code != 0
