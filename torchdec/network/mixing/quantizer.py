"""Rows of numbers in 8, 4 or 2 bits each, in blocks of at most 256 that have their own scales.

A row on the wire is the scales, in bfloat16, and then the codes. Byte j holds the codes j, j + B, j + 2B and so on,
from its lowest bits up, where B is the number of such bytes.

A scale has 8 significant bits and so has a code at most, so their product is exact. Every processor thus adds the
very same number to its copy of a reference, whether or not it fuses the product with the sum.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdec.network.mixing.scratch import Scratch

_BLOCK = 256
_LEAST_CHUNK, _MOST_CHUNK = 2**15, 2**18
_HALF = 0.5 - 1e-9  # mixed references can lie exactly between two levels, where the order of a sum would decide
_LEAST_SCALE = 1e-35  # clear of the denormal numbers, which some processors treat as 0


class Quantizer:
    """Moves a reference towards a target by a quantized change, and a copy of the reference along with it."""

    scales_a_block = 1

    def __init__(self, like: Tensor, bits: int) -> None:
        self._bits = bits
        self._size = like.shape[1]
        self._blocks = _divided_up(self._size, _BLOCK)
        self._block = _divided_up(self._size, self._blocks)
        self._scale_bytes = 2 * self.scales_a_block * self._blocks
        self._code_bytes = 2 * _divided_up(self._size * bits, 16)  # even, so that each row's scales are aligned
        self._padded = max(self._blocks * self._block, self._code_bytes * 8 // bits)
        self._scratch = Scratch(like)
        self.row_bytes = self._scale_bytes + self._code_bytes

    def approach(self, reference: Tensor, target: Tensor) -> Tensor:
        """reference ← reference + Q(target − reference); returns the bytes that say so."""
        wire = self._scratch("wire", width=self.row_bytes, dtype=torch.uint8)
        codes = self._scratch("codes", width=self._padded)
        torch.sub(target, reference, out=codes[:, : self._size])
        codes[:, self._size :].zero_()
        self._encode(self._in_blocks(codes), self._scales(wire))
        first, *others = codes.split(self._code_bytes, dim=1)[: 8 // self._bits]
        packed = self._scratch("packed", width=self._code_bytes) if others else first
        for k, part in enumerate(others, start=1):
            torch.add(first if k == 1 else packed, part, alpha=2 ** (k * self._bits), out=packed)
        # By way of int16, as processors convert to that many times faster than to bytes.
        whole = self._scratch("whole", width=self._code_bytes, dtype=torch.int16).copy_(packed)
        wire[:, self._scale_bytes :].copy_(whole)
        self._add(reference, codes, wire)
        return wire

    def follow(self, reference: Tensor, wire: Tensor) -> Tensor:
        """Add to a copy of the reference what `approach` added to the original."""
        packed = wire[:, self._scale_bytes :]
        codes = self._scratch("codes", len(wire), self._padded)
        field = self._scratch("field", len(wire), self._code_bytes, torch.uint8)
        for k, part in enumerate(codes.split(self._code_bytes, dim=1)[: 8 // self._bits]):
            shifted = torch.bitwise_right_shift(packed, k * self._bits, out=field) if k else packed
            part.copy_(torch.bitwise_and(shifted, 2**self._bits - 1, out=field))
        return self._add(reference, codes, wire)

    def _encode(self, blocks: Tensor, scales: Tensor) -> None:
        """Fill in the scales, and turn the numbers into codes from 0 to 2^bits − 1."""
        raise NotImplementedError

    def _decode(self, blocks: Tensor, scales: Tensor) -> None:
        """Turn the codes into the numbers that they stand for."""
        raise NotImplementedError

    def _add(self, reference: Tensor, codes: Tensor, wire: Tensor) -> Tensor:
        self._decode(self._in_blocks(codes), self._scales(wire).to(codes.dtype))
        return reference.add_(codes[:, : self._size])

    def _in_blocks(self, rows: Tensor) -> Tensor:
        return rows[:, : self._blocks * self._block].unflatten(1, (self._blocks, self._block))

    def _scales(self, wire: Tensor) -> Tensor:
        return wire[:, : self._scale_bytes].view(torch.bfloat16).unflatten(1, (self._blocks, self.scales_a_block))


class _EvenSteps(Quantizer):
    """2^bits − 1 evenly spaced levels, from minus to plus the block's largest magnitude."""

    def _encode(self, blocks: Tensor, scales: Tensor) -> None:
        steps = 2 ** (self._bits - 1) - 1
        largest = torch.maximum(blocks.amax(2, keepdim=True), blocks.amin(2, keepdim=True).neg_())
        scales.copy_(largest.div_(steps).clamp_(min=_LEAST_SCALE))
        # Rounding shrinks a scale by 2⁻⁸ at most, which moves the largest code by less than 1/2.
        blocks.div_(scales.to(blocks.dtype)).add_(steps + _HALF).floor_()

    def _decode(self, blocks: Tensor, scales: Tensor) -> None:
        blocks.sub_(2 ** (self._bits - 1) - 1).mul_(scales)


class _TwoMagnitudes(Quantizer):
    """A sign, and one of two magnitudes: the mean of those above a third of the block's largest, or of the others.

    That is near the best threshold for normal numbers. Unlike four even levels, it shrinks the error of every block,
    also of one with a few large numbers.
    """

    scales_a_block = 2

    def _encode(self, blocks: Tensor, scales: Tensor) -> None:
        magnitudes = torch.abs(blocks, out=self._like("magnitudes", blocks))
        total = magnitudes.sum(2, keepdim=True)
        threshold = magnitudes.amax(2, keepdim=True).div_(3)
        large = torch.gt(magnitudes, threshold, out=self._like("large", blocks))
        count = large.sum(2, keepdim=True)
        total_large = magnitudes.mul_(large).sum(2, keepdim=True)
        means = torch.cat([total - total_large, total_large], 2)
        means.div_(torch.cat([self._block - count, count], 2).clamp_(min=1))
        scales.copy_(means.masked_fill_(means < _LEAST_SCALE, 0))
        blocks.lt_(0).add_(large, alpha=2)

    def _decode(self, blocks: Tensor, scales: Tensor) -> None:
        large = torch.ge(blocks, 2, out=self._like("large", blocks))
        signs = blocks.sub_(large, alpha=2).mul_(-2).add_(1)
        magnitudes = torch.mul(large, scales[..., 1:], out=self._like("magnitudes", blocks))
        signs.mul_(magnitudes.addcmul_(large.sub_(1), scales[..., :1], value=-1))

    def _like(self, name: str, blocks: Tensor) -> Tensor:
        return self._scratch(name, len(blocks), self._blocks * self._block).view(blocks.shape)


class Packer:
    """Quantizes rows like those of `like` a chunk at a time, so its scratch is a small part of one.

    Attributes:
        wire: Each row's bytes, as last packed or taken over.
    """

    def __init__(self, like: Tensor, bits: int) -> None:
        size = like.shape[1]
        self._chunk = min(max(_divided_up(size, 32 * _BLOCK) * _BLOCK, _LEAST_CHUNK), _MOST_CHUNK)
        self._values = like.new_empty(1, min(size, self._chunk))
        widths = [min(self._chunk, size - start) for start in range(0, size, self._chunk)]
        by_width = {width: quantizer(self._values[:, :width], bits) for width in set(widths)}
        self._quantizers = [by_width[width] for width in widths]
        self._bytes = [each.row_bytes for each in self._quantizers]
        self.wire = like.new_empty(len(like), sum(self._bytes), dtype=torch.uint8)

    def pack(self, row: int, x: Tensor, error: Tensor, share: float) -> None:
        """Round a row of x, and add a share of what that leaves out to the error's."""
        parts = self._chunks(x[row]), self._chunks(error[row]), self.wire[row, None].split(self._bytes, 1)
        for each, values, lost, wire in zip(self._quantizers, *parts, strict=True):
            rounded = self._values[:, : values.shape[1]].zero_()
            wire.copy_(each.approach(rounded, values))
            lost.add_(values.sub_(rounded), alpha=share)
            values.copy_(rounded)

    def unpack(self, x: Tensor, adds: bool, rows: list[int], wires: Tensor) -> None:
        """Add what has arrived to these rows of x, or take it over in their place."""
        for row, wire in zip(rows, wires, strict=True):
            if not adds:
                x[row].zero_()
                self.wire[row].copy_(wire)
            parts = self._chunks(x[row]), wire[None].split(self._bytes, 1)
            for each, values, part in zip(self._quantizers, *parts, strict=True):
                each.follow(values, part)

    def _chunks(self, row: Tensor) -> tuple[Tensor, ...]:
        return row[None].split(self._chunk, 1)


def quantizer(like: Tensor, bits: int) -> Quantizer:
    return (_TwoMagnitudes if bits == 2 else _EvenSteps)(like, bits)


def _divided_up(a: int, b: int) -> int:
    return -(-a // b)
