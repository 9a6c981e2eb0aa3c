"""How one stream of messages is packed for the wire: as it is, rounded, or as quantized changes.

Mixing is x + (W − I) m. It keeps the network's sum for any message m that the sender and all its receivers read
alike, so that is all which a codec must guarantee.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdec._utils.errors import InputError, one_of
from torchdec.network.mixing.quantizer import quantizer
from torchdec.network.mixing.scratch import Scratch
from torchdec.topology import Topology


class Codec:
    """Sends rows as they are.

    Attributes:
        dtype, width: Those of a row on the wire.
        references: The state that the receivers have copies of, [local agents, slots, size], or None.
    """

    lossless = True
    references: Tensor | None = None

    def __init__(self, like: Tensor) -> None:
        self.dtype = like.dtype
        self.width = like.shape[1]

    def pack(self, x: Tensor, turn: int) -> Tensor:
        """The rows for the wire, which last until the next `pack`."""
        return x

    def unpack(self, wire: Tensor, turn: int, peer: int | None = None) -> Tensor:
        """The message at full precision, from what a peer sent or, with None, from what `pack` gave.

        Call it once for each peer's rows. The result lasts until the next call.
        """
        return wire

    def keep_copy(self, slot: int, peer: int, references: Tensor) -> None:
        """Take over these rows as the copy of a peer's references."""


class Rounded(Codec):
    """Sends rows in half precision."""

    lossless = False

    def __init__(self, like: Tensor, dtype: torch.dtype) -> None:
        super().__init__(like)
        self.dtype = dtype
        self._scratch = Scratch(like)

    def pack(self, x: Tensor, turn: int) -> Tensor:
        if self.dtype == torch.float16:  # a value out of range is sent as the nearest one in range
            limit = torch.finfo(torch.float16).max
            x = torch.clamp(x, -limit, limit, out=self._scratch("wide"))
        return self._scratch("wire", dtype=self.dtype).copy_(x)

    def unpack(self, wire: Tensor, turn: int, peer: int | None = None) -> Tensor:
        return self._scratch("wide", len(wire)).copy_(wire)


class Quantized(Codec):
    """Sends Q(x − H), which both ends add to their copy of a reference H. The message is that H.

    What Q leaves out is part of the next x − H, so the error vanishes as x settles. Where links take turns, a
    neighbour hears only the rounds of its own turn, so each turn has a slot with a reference of its own.

    Koloskova, Stich and Jaggi, CHOCO-SGD: https://arxiv.org/abs/1902.00340
    """

    lossless = False
    references: Tensor

    def __init__(self, like: Tensor, bits: int, slots: int) -> None:
        self._quantizer = quantizer(like, bits)
        self.dtype = torch.uint8
        self.width = self._quantizer.row_bytes
        self.references = like.new_zeros(slots, *like.shape).transpose(0, 1)
        self._slots = slots
        self._copies: dict[tuple[int, int], Tensor] = {}

    def pack(self, x: Tensor, turn: int) -> Tensor:
        return self._quantizer.approach(self.references[:, turn % self._slots], x)

    def unpack(self, wire: Tensor, turn: int, peer: int | None = None) -> Tensor:
        slot = turn % self._slots
        if peer is None:
            return self.references[:, slot]
        return self._quantizer.follow(self._copies[slot, peer], wire)

    def keep_copy(self, slot: int, peer: int, references: Tensor) -> None:
        self._copies[slot, peer] = references


def check_bits(bits: int | None) -> None:
    one_of("bits", bits, (None, 8, 4, 2))


def check_packing(topology: Topology, message_dtype: torch.dtype | None, bits: int | None) -> None:
    one_of("message_dtype", message_dtype, (None, torch.bfloat16, torch.float16))
    check_bits(bits)
    if bits is not None and message_dtype is not None:
        raise InputError(f"set bits or message_dtype, not both; got bits={bits} and message_dtype={message_dtype}")
    if bits is not None and topology.period is None:
        raise InputError(
            "bits sends changes, which a neighbour must not miss, so it cannot work on random links; use a fixed "
            "graph, one whose links take turns such as pairs, or message_dtype"
        )


def open_codec(topology: Topology, like: Tensor, message_dtype: torch.dtype | None, bits: int | None) -> Codec:
    if bits is not None and topology.agents > 1:
        return Quantized(like, int(bits), topology.period or 1)
    return Codec(like) if message_dtype is None else Rounded(like, message_dtype)
