"""Who attends a collective. Nothing here talks.

A script that has been restarted or frozen counts its epochs from elsewhere than the others, so it may call `log` at
other steps. A collective therefore includes just those that call it at the same place, and waits for nobody who has
gone past.

A place is [steps begun since the group's first, collectives ended since that step, those steps by participant].
A meeting is [those steps, its number after that step, its kind], or [those steps, None, its number in the record].
"""

from __future__ import annotations

from typing import Any

from torchdec.network.membership.quorum import Card


def attends(card: Card, meeting: list[Any], recorded: int) -> bool | None:
    """Whether an agent takes part, or None while it may still come. This agent has passed `recorded` entries."""
    theirs = card.meeting
    if theirs is not None and (theirs[1:] == meeting[1:] if meeting[1] is None else theirs == meeting):
        return True
    if card.state == "left" or (card.place is not None and is_past(card.place, meeting)):
        return False
    if theirs is not None and meeting[1] is not None:
        waits_elsewhere = theirs[1] is None and theirs[2] >= recorded and theirs[0] >= meeting[0]
        if theirs[:2] == meeting[:2] or waits_elsewhere:
            return False
    return None


def is_past(place: list[Any], meeting: list[Any]) -> bool:
    return place[0] > meeting[0] if meeting[1] is None else place[:2] >= meeting[:2]


def steps_otherwise(own: Card, other: Card) -> bool:
    """Whether this agent, as the later of the two to join, steps its optimizers in another order."""
    if own.place is None or other.place is None or own.joined <= other.joined:
        return False
    leads = [own.place[2][number] - steps for number, steps in other.place[2].items()]
    return min(leads, default=0) < 0 < max(leads)  # in the same script, one of two agents is nowhere behind the other
