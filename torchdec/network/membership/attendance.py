"""Who attends a collective. Nothing here talks.

A restarted script counts its epochs from elsewhere than the others, so it may call `log` at other
steps. A collective includes those that call it at the same position, and waits for none that is past.
"""

from torchdec.network.membership.messages import Call, PeerStatus, Position


def attends(status: PeerStatus, call: Call, entries_read: int) -> bool | None:
    """Whether an agent takes part, or None while it may still come."""
    theirs, is_set_up = status.call, call.kind is None
    if theirs is not None and is_set_up and (theirs.kind, theirs.number) == (None, call.number):
        return True
    if theirs == call:
        return True
    if status.state == "finished" or is_past(status.position, call):
        return False
    if theirs is None or is_set_up:
        return None
    if theirs.kind is None:
        waits_elsewhere = theirs.number >= entries_read and theirs.steps >= call.steps
    else:
        waits_elsewhere = (theirs.steps, theirs.number) == (call.steps, call.number)
    return False if waits_elsewhere else None


def is_past(position: Position | None, call: Call) -> bool:
    if position is None:
        return False
    if call.kind is None:
        return position.steps > call.steps
    return (position.steps, position.collectives) >= (call.steps, call.number)


def is_out_of_turn(own: PeerStatus, other: PeerStatus) -> bool:
    """Whether this agent, as the later of the two to join, steps its optimizers in another order."""
    if own.position is None or other.position is None or own.joined_in <= other.joined_in:
        return False
    ours, theirs = own.position.steps_by_participant, other.position.steps_by_participant
    leads = [ours[number] - steps for number, steps in theirs.items() if number in ours]
    # In one script, an agent is either ahead or behind with all its optimizers.
    return min(leads, default=0) < 0 < max(leads)
