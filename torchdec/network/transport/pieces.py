"""Messages over links, which take as long as they need.

gloo's timeout bounds a whole message, so it is set to a day, and the group ends a wait in which no
byte moves. But gloo cannot end the wait for a message that is cut off halfway, which would keep its
buffer for that day. So a large message is one byte that may be long in coming, and pieces that follow it closely.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta

import torch
from torch import Tensor

from torchdec.network.transport.members import Work

TO_BEGIN, FOR_A_PIECE = timedelta(days=1), timedelta(minutes=5)
PIECE_BYTES = 2**20  # which gloo's all-reduce has too
_MOST_UNDIVIDED_BYTES = 2**16


class InPieces:
    """A message that `post` begins to send or to receive."""

    def __init__(self, tensor: Tensor, post: Callable[[Tensor], Work]) -> None:
        pieces = [tensor]
        if tensor.nbytes > _MOST_UNDIVIDED_BYTES:
            content = tensor.detach().view(-1).view(torch.uint8)
            pieces = [content[:1], *content[1:].split(PIECE_BYTES)]
        self._first, *self._rest = map(post, pieces)

    def wait(self, timeout: timedelta) -> None:
        self._first.wait(max(timeout, TO_BEGIN))
        for work in self._rest:
            work.wait(max(timeout, FOR_A_PIECE))
