"""Quantized rows: their bytes, their error, and that a copy follows bit for bit."""

import numpy as np
import pytest
import torch

from torchdec.network.mixing.quantizer import quantizer

BITS = pytest.mark.parametrize("bits", [8, 4, 2])


def rows(size, dtype):
    generator = torch.Generator().manual_seed(size)
    normal = torch.randn(6, size, generator=generator, dtype=dtype)
    spike = torch.zeros(size, dtype=dtype).index_fill_(0, torch.tensor(size // 2), -3)
    return torch.stack([normal[0], normal[1] / normal[2], 1e-20 * normal[3], 1e15 * normal[4], spike, 0 * normal[5]])


@BITS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 2, 5, 255, 256, 257, 1001])
def test_a_copy_follows_exactly_and_both_reach_the_target(size, dtype, bits):
    target = rows(size, dtype)
    sender, receiver = quantizer(target, bits), quantizer(target[:1], bits)
    reference, copy = torch.zeros(2, *target.shape, dtype=dtype)
    for _ in range(40):
        before = (target - reference).double().norm(dim=1)
        receiver.follow(copy, sender.approach(reference, target).clone())
        assert torch.equal(copy, reference)
        assert ((target - reference).double().norm(dim=1) <= before).all()
    assert ((target - reference).abs().amax(1) <= 1e-7 * target.abs().amax(1)).all()


@pytest.mark.parametrize(("bits", "error"), [(8, 0.0075), (4, 0.13), (2, 0.36)])
def test_the_error_on_normal_numbers(bits, error):
    """A step of max / (2^(bits − 1) − 1) leaves step / √12, with max near 3.1. The best four levels leave 0.34."""
    target = torch.randn(1, 2**14)
    reference = torch.zeros_like(target)
    quantizer(target, bits).approach(reference, target)
    assert 0.85 * error < (reference - target).norm() / target.norm() < error


@BITS
def test_the_bytes_are_as_documented(bits):
    target = torch.randn(1, 512)
    reference = torch.zeros_like(target)
    wire = quantizer(target, bits).approach(reference, target)[0].numpy()
    scale_bytes = 8 if bits == 2 else 4
    assert (wire.dtype, len(wire)) == (np.uint8, scale_bytes + 512 * bits // 8)
    scales = (wire[:scale_bytes].view(np.uint16).astype(np.uint32) << 16).view(np.float32).reshape(2, -1)
    codes = np.concatenate([wire[scale_bytes:] >> shift & 2**bits - 1 for shift in range(0, 8, bits)])
    codes = codes.astype(int).reshape(2, 256)
    if bits == 2:
        expected = (1 - 2 * (codes % 2)) * np.take_along_axis(scales, codes // 2, 1)
    else:
        expected = (codes - 2 ** (bits - 1) + 1) * scales
    np.testing.assert_array_equal(reference[0].numpy(), expected.ravel())
