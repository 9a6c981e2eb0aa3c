"""The rules by which a run reads its data. It settles them when it begins, and keeps them when it resumes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchdec._utils.errors import InputError, integer
from torchdec.data import from_file
from torchdec.data.internal import READER_VERSION
from torchdec.training.config.settings import Config
from torchdec.training.config.targets import target

_MIN_COUNT_BETWEEN_SITES = 5


class Rules(NamedTuple):
    version: int  # of the readers
    is_local: bool  # whether each process has rows of its own
    is_site: bool  # and is one of several
    min_count: int  # the fewest rows of which a figure is told

    @property
    def is_guarded(self) -> bool:
        """Whether only common columns leave, and only sums of `min_count` rows."""
        return self.is_site and self.version > 2


def rules_of(config: Config, processes: int) -> Rules:
    is_local = config.partition.get("_target_") is None
    is_site = is_local and processes > 1
    version = integer("data.reader_version", config.data.get("reader_version", READER_VERSION), most=READER_VERSION)
    if target("data", config.data) is not from_file:  # a user's loader may mean anything by min_count
        return Rules(version, is_local, is_site, 1)
    if (min_count := config.data.get("min_count")) is None:
        min_count = _MIN_COUNT_BETWEEN_SITES if is_site else 1
    return Rules(version, is_local, is_site, integer("data.min_count", min_count))


def reader_version_of(stored: Mapping[str, Any]) -> int:
    """Of a run's config.yaml. The first two versions stored no number."""
    version = stored["data"].get("reader_version")
    if version is None:
        return 1 if "legacy_reading" in stored["data"] or "class_weight" not in stored else 2
    if integer("data.reader_version", version) > READER_VERSION:
        raise InputError(f"the run has reader version {version}, and this torchdec {READER_VERSION}; upgrade it")
    return int(version)


def settle_reading(config: Config, processes: int, version: int | None, own: Mapping[str, Any] | None) -> None:
    """Write the rules into `config`.

    `version` is that of the run that goes on, by any host's word, and `own` this host's config.yaml of it.
    """
    accepted = config.data.get("reader_version") or (reader_version_of(own) if own else READER_VERSION)
    config.data = config.data | {"reader_version": version or READER_VERSION}
    if target("data", config.data) is from_file:
        if own and config.data.get("min_count") is None:
            config.data["min_count"] = own["data"].get("min_count", 1)
        config.data["min_count"] = rules_of(config, processes).min_count
    rules = rules_of(config, processes)
    if rules.is_site and rules.version < integer("data.reader_version", accepted):
        raise InputError(
            "another site resumes a run of an earlier release, which keeps less at home, and this site has no part "
            f"of that run; start a new one at all sites, or accept its rules with +data.reader_version={rules.version}"
        )
