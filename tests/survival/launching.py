"""torchdec-run with agents that are forked, which saves each of their lives the seconds of importing torch."""

import multiprocessing
import os
import runpy
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

from tests.support import CONTEXT
from torchdec import launcher


def launch(*arguments, seconds=100):
    """The launcher's exit code, and all that it and its agents have printed."""
    process = CONTEXT.Process(target=_launcher, args=(os.getcwd(), list(map(str, arguments))))
    process.start()
    process.join(seconds)
    has_ended = process.exitcode is not None
    process.terminate()
    process.join()
    assert has_ended, f"still running after {seconds} s:\n{Path('launch.log').read_text()}"
    return process.exitcode, Path("launch.log").read_text()


def _launcher(folder, arguments):
    os.chdir(folder)
    for descriptor in (1, 2):
        os.dup2(os.open("launch.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    sys.argv = ["torchdec-run", *arguments]
    launcher.subprocess = SimpleNamespace(Popen=_forked)
    launcher.main()


def _forked(command, env, start_new_session):
    process = multiprocessing.get_context("fork").Process(target=_agent, args=(command[2:], env))
    process.start()
    return SimpleNamespace(pid=process.pid, poll=lambda: process.exitcode)


def _agent(arguments, environment):
    os.setsid()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(environment)
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")
