"""Whether a run carries on from a checkpoint, and from which."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from torchdec._utils.errors import InputError
from torchdec.network.internal import Members, Session
from torchdec.training._methods import checked_choices
from torchdec.training.config.settings import Config, differences
from torchdec.training.storage.checkpoints import Checkpoint, Checkpoints
from torchdec.training.storage.folder import Folder


def saved_state(
    config: Config, folder: Folder, checkpoints: Checkpoints, identity: Mapping[str, object], session: Session
) -> Checkpoint | None:
    """The checkpoint to carry on from, if there is to be one and it belongs to this problem.

    Agents that do not checkpoint together each read what they have. The furthest state then counts.
    """
    members = session.setup
    is_whole = session.cohort.agents == members.agents
    saved = _whole_checkpoint(config, folder, checkpoints, members) if is_whole else checkpoints.load_any()
    if saved is None:
        return None
    if not isinstance(then := saved["run"].get("identity"), dict) or "the data" not in then:
        raise InputError(f"cannot resume {folder.path}: its checkpoint does not say what run it is of")
    then, now = dict(then), dict(identity)
    if not (then["the data"] and now["the data"]):  # some agents were missing at one of the starts
        del then["the data"], now["the data"]
    with members.refusing_together():
        if changes := differences(then, now):
            raise InputError(f"cannot resume {folder.path}: {'; '.join(changes[:4])}")
        if saved["step"] > (config.steps or 0):
            raise InputError(f"cannot resume {folder.path}: it is at step {saved['step']}, beyond steps={config.steps}")
        checked_choices(config, saved["run"].get("chosen"))
    return saved


def _whole_checkpoint(config: Config, folder: Folder, checkpoints: Checkpoints, members: Members) -> Checkpoint | None:
    if not (config.resume or folder.restarted):
        return None
    if (stored := folder.beginning()) and stored.agents != config.agents:
        raise InputError(f"cannot resume {folder.path}: agents was {stored.agents} and is now {config.agents}")
    saved = checkpoints.load()
    if saved is None:
        if not folder.restarted and (checkpoints.exist() or any(members.gather(folder.holds("result.json")))):
            raise InputError(f"cannot resume {folder.path}: it has no checkpoint that is whole for all agents")
        if members.rank == 0:
            warnings.warn(f"{folder.path} has no checkpoint yet, so the run starts from step 0", stacklevel=1)
    return saved
