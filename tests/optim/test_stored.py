"""What earlier releases stored goes on as an unbroken run does."""

import pytest
import torch

from tests.optim import stored
from tests.support import ROOT
from torchdec.optim.core.formats import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_of_optimizer_state_resumes(version):
    states = torch.load(FIXTURES / f"optimizer-format-{version}.pt", weights_only=True)
    assert len(states) >= 8
    for later in FIXTURES.glob(f"optimizer-format-{version}-*.pt"):  # of methods that came after the format
        states |= torch.load(later, weights_only=True)
    for name, saved in states.items():
        assert saved["optimizer"]["torchdec"]["format"] == version
        (x, resumed), (expected, unbroken) = stored.begin(name), stored.begin(name)
        x.detach().copy_(saved["x"])
        resumed.load_state_dict(saved["optimizer"])
        stored.advance(x, resumed, 10)
        stored.advance(expected, unbroken, stored.STORED_STEPS + 10)
        assert resumed.network.traffic == unbroken.network.traffic
        torch.testing.assert_close(x, expected, rtol=0, atol=1e-13, msg=name)
        with resumed.solution(), unbroken.solution():
            torch.testing.assert_close(x, expected, rtol=0, atol=1e-13, msg=name)


def test_a_replica_that_the_first_release_pickled_keeps_its_hook():
    """replicate(Linear(3, 2)) on four agents, with L2Ball(0.01) on the weight."""
    model = torch.load(FIXTURES / "replica-format-1.pt", weights_only=False)
    model(torch.ones(4, 1, 3)).sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    torch.testing.assert_close(model.weight.flatten(1).norm(dim=1), torch.full((4,), 0.01))
