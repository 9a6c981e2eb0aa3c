"""What reads and checks a command line. It imports no torch, so that a mistake is told at once."""

from torchdec.training._failures import reported, say_once
from torchdec.training.config.arguments import as_meant
from torchdec.training.config.settings import CONF, Config, checked, input_files
from torchdec.training.config.targets import target

__all__ = ["CONF", "Config", "as_meant", "checked", "input_files", "reported", "say_once", "target"]
