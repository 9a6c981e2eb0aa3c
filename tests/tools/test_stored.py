"""What an earlier release's integrations have saved still resumes."""

import json

import pytest
import torch

from tests.support import ROOT
from tests.tools.stored import RUNS

FOLDER = ROOT / "tests/fixtures/agent-file-format-1"


@pytest.mark.parametrize("tool", RUNS)
def test_agent_files_of_format_1_resume_to_the_end_of_the_unbroken_run(tool):
    spawn, run = RUNS[tool]
    expected = json.loads((FOLDER / "ends.json").read_text())[tool]
    torch.testing.assert_close(torch.tensor(spawn(2, run, FOLDER)), torch.tensor(expected))
