"""Sums that methods keep must survive float32, TF32 and autocast."""

import contextlib
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdec
from benchmarks import drift
from tests.support import spawn
from torchdec import FlexATC, GradientTracking, Network

# A step rounds x up to three times: for the gradient, the correction and the mixing. Each can hide half of x's last
# place, 2⁻²³ for |x| < 4, and a step pulls x in by its distance times the rate of 0.01 times a curvature from 0.5.
FLOOR = 3 * 2**-23 / (0.01 * 0.5)


@pytest.mark.parametrize("name", ["FlexATC, ring", "FlexATC, gt, 3 rounds", "Mudag", "PG-EXTRA", "P2D2"])
def test_float32_runs_stay_at_the_optimum(name):
    assert drift.errors(name, 2500)[-1] < FLOOR


def errors_of_processes(rank):
    return drift.errors("FlexATC, ring", 2000, agents=4)[-1]


@pytest.mark.parametrize("processes", [2, 4])
def test_they_do_between_processes_too(processes):
    assert max(spawn(processes, errors_of_processes)) < FLOOR


def test_dual_averaging_keeps_its_steps_when_its_sum_has_grown():
    """Under L1(1) and without mu, u is near t, which is 1,000 here, as after 100,000 steps."""
    x = torch.zeros(4, 1, requires_grad=True)
    hook = torchdec.prox.register(x, torchdec.prox.L1(1.0))
    optimizer = torchdec.DDA([x], Network("complete", agents=4), lr=0.01)
    x.grad = torch.full((4, 1), -1.002)
    optimizer.step()
    state = optimizer.state_dict()
    scalars = state["torchdec"]["shared"]
    scalars.get("scalars", scalars)["t"] += 1000
    state["torchdec"]["vectors"]["u"][0] += 1000
    optimizer.load_state_dict(state)
    with hook:
        for _ in range(700):
            x.grad = x.detach() - 1.002
            optimizer.step()
    # x is u − t, each rounded by up to 2⁻¹⁵ at this size.
    assert (x - 0.002).abs().max() < 2 * 2**-15


class RoundedProducts(TorchDispatchMode):
    """TF32, where it is allowed: the factors of a dense float32 product keep 10 bits of their mantissas."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_product = function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.addmm, torch.ops.aten.bmm)
        if is_product and torch.backends.cuda.matmul.allow_tf32:
            args = (*args[:-2], *map(self._rounded, args[-2:]))
        return function(*args, **(kwargs or {}))

    @staticmethod
    def _rounded(factor):
        if factor.dtype != torch.float32 or factor.layout != torch.strided:
            return factor
        return ((factor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


@contextlib.contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts():
            assert (torch.ones(1, 1) @ torch.full((1, 1), 1 + 2**-12)).item() == 1
            yield
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("setting", [tf32, lambda: torch.autocast("cpu", torch.bfloat16)], ids=["tf32", "autocast"])
@pytest.mark.parametrize(("wrapper", "rounds"), [(FlexATC, 1), (GradientTracking, 1), (GradientTracking, 3)])
def test_mixing_is_at_full_precision_whatever_the_user_allows(wrapper, rounds, setting):
    targets = torch.randn(9, 40)
    x = torch.zeros(9, 40, requires_grad=True)
    optimizer = wrapper(torch.optim.SGD([x], lr=0.2), Network("grid", agents=9), rounds=rounds)
    with setting(), mock.patch("torchdec.network.mixing.route._WIDENED_ENTRIES", 100, create=True):
        for _ in range(200):
            x.grad = x.detach() - targets
            optimizer.step()
    assert (x - targets.mean(0)).abs().max() < 2**-23 / 0.2 * 4  # the floor above, for |x| < 4
