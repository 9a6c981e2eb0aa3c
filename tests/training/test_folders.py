"""No command overwrites a file that it did not write, and a folder has one run at a time."""

import errno
import os
import random
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from PIL import Image

from tests.support import CONTEXT, spawn, train
from tests.survival.crew import PATIENCE, Crew
from torchdec import InputError, cli
from torchdec._utils.launcher_notes import LAUNCH_VARIABLE
from torchdec.network.internal import Members
from torchdec.training._loop import Loop
from torchdec.training.storage.folder import claimed

TABLE = "a,b,y\n" + "".join(f"{k % 7},{k % 11},{int(k % 7 + k % 3 > 3)}\n" for k in range(60))
FIT = "data=table data.path=rows.csv agents=2"
FILES = (
    "config.yaml metrics.csv model.pt scaling.pt preprocessing.json result.json coefficients.csv sites.csv report.html"
)
EXPERIMENT = """# @package _global_
steps: 2
comparison: {curves: {%s: algorithm=nids}, panels: {ring: {settings: topology=ring}}}
"""


@pytest.fixture(autouse=True)
def _table(_isolated):
    Path("rows.csv").write_text(TABLE)


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_list_of_a_runs_files_is_whole():
    train(FIT)
    names = {path.name for path in Path("run").iterdir() if not path.name.startswith("events.out")}
    assert names == {*FILES.split(), "checkpoints"}


@pytest.mark.parametrize("resume", [False, True])
def test_a_users_file_with_a_runs_name_stays(resume):
    for name in FILES.split():
        Path(name).write_text("mine: 1\n")
        before = contents()
        with pytest.raises(InputError, match=f"{name} is not of a run"):
            train(FIT, ".", resume=resume)
        assert contents() == before
        Path(name).unlink()
    assert train(FIT, ".")["status"] == "converged"
    assert Path("rows.csv").read_text() == TABLE


def test_the_training_table_stays_also_within_a_runs_folder():
    train(FIT)
    Path("run/sites.csv").write_text(TABLE)
    Path("link.csv").symlink_to("run/sites.csv")
    with pytest.raises(InputError, match=r"sites\.csv is an input"):
        train(f"{FIT} data.path=link.csv", resume=True)
    assert Path("run/sites.csv").read_text() == TABLE


def test_a_users_copy_of_a_checkpoint_stays_and_a_draft_goes():
    train("steps=2")
    (first,) = Path("run/checkpoints").iterdir()
    copies = [first.with_name(first.name + suffix) for suffix in (".bak", ".best.pt")]
    for file in (*copies, first.with_name(f"{first.name}.0123abcd.partial")):
        file.write_bytes(first.read_bytes())
    train("steps=8 checkpoint_every=2", resume=True)
    assert set(first.parent.glob(f"{first.name}*")) == set(copies)


def test_a_later_releases_run_is_not_called_damaged():
    train(FIT)
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("reader_version: 3", "reader_version: 4"))
    with pytest.raises(InputError, match="upgrade it"):
        train(FIT, resume=True)


@pytest.mark.parametrize("out", ["out=", "out=''", "out=' '"])
def test_an_empty_out_is_refused(command, out):
    before = contents()
    code, _, errors = command(cli.train, out, "steps=1")
    assert code == 1 and "out is empty" in errors and contents() == before


def held(settings):
    """A run that says when it has its first checkpoint, and waits there."""
    advance = Loop._advance

    def waiting(loop, stop):
        while loop._optimizer.steps >= 5 and not Path("go").exists():
            Path("held").touch()
            time.sleep(0.02)
        return advance(loop, stop)

    with mock.patch.object(Loop, "_advance", waiting):
        train(settings)


def test_a_run_that_is_still_going_keeps_its_folder_and_a_killed_one_does_not():
    settings = "steps=20 checkpoint_every=5"
    (first := CONTEXT.Process(target=held, args=(settings,))).start()
    try:
        while not Path("held").exists():
            assert first.is_alive()
            time.sleep(0.02)
        before = contents("run")
        with pytest.raises(InputError, match="in use by a run that is still going"):
            train(settings, resume=True)
        assert contents("run") == before
    finally:
        os.kill(first.pid, signal.SIGKILL)
        first.join()
    assert train(settings, resume=True)["steps"] == 20


def racing(seed, barrier, results):
    for attempt in range(6):
        barrier.wait(120)
        time.sleep(random.Random(seed + 10 * attempt).random() * 0.01 * attempt)
        try:
            results.put((attempt, seed, train("", f"runs/{attempt}", seed=seed, steps=10 + seed)["steps"]))
        except InputError as error:
            results.put((attempt, seed, str(error)))


def test_of_runs_that_start_together_exactly_one_gets_the_folder():
    barrier, results = CONTEXT.Barrier(3), CONTEXT.Queue()
    workers = [CONTEXT.Process(target=racing, args=(seed, barrier, results)) for seed in range(3)]
    for worker in workers:
        worker.start()
    outcomes = [results.get(timeout=300) for _ in range(18)]
    for attempt in range(6):
        (seed,) = [seed for k, seed, steps in outcomes if k == attempt and isinstance(steps, int)]
        assert f"\nseed: {seed}\n" in Path(f"runs/{attempt}/config.yaml").read_text()
        assert f'"steps": {10 + seed},' in Path(f"runs/{attempt}/result.json").read_text()
    refusals = [text for *_, text in outcomes if isinstance(text, str)]
    assert all("still going" in text or "already holds a run" in text for text in refusals)


def entering(launch, agent, results, leave):
    """As one of three agents that torchdec-run has started."""
    os.environ[LAUNCH_VARIABLE] = launch
    session = SimpleNamespace(cohort=Members(None, 1, 60), setup=SimpleNamespace(size=3, rank=agent))
    try:
        with claimed(Path("run"), session, {"seed": 0}):
            results.put("entered")
            leave.wait(120)
    except InputError as error:
        results.put(str(error))


def test_a_second_launch_with_the_same_settings_cannot_take_an_absent_agents_place():
    results, leave, said = CONTEXT.Queue(), CONTEXT.Event(), []
    starts = ("first", 0), ("second", 1), ("first", 1)
    workers = [CONTEXT.Process(target=entering, args=(*start, results, leave)) for start in starts]
    for worker in workers:
        worker.start()
        said.append(results.get(timeout=120))
    leave.set()
    for worker in workers:
        worker.join()
    assert said[0] == said[2] == "entered" and "still going" in said[1]


def resuming_at_0(agent):
    try:
        return train(f"steps=5 patience={PATIENCE} min_agents=2", f"site-{agent}", resume=agent == 0)["status"]
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("has_peers", [False, True])
def test_resume_at_one_site_does_not_lift_anothers_guard(has_peers):
    train(FIT, "site-1")
    for file in Path("site-1/checkpoints").iterdir():
        file.unlink()
    before = contents()
    if has_peers:
        with Crew(2, resuming_at_0).start() as crew:
            said = crew.results()
    else:
        said = spawn(2, resuming_at_0)
    assert all("already holds a run" in each for each in said) and "agent 1" in said[0]
    assert contents("site-1").items() <= before.items() and Path("site-1/result.json").exists()


def test_predictions_replace_only_predictions_and_only_when_whole(command):
    train(FIT)
    Path("new.csv").write_text(TABLE)
    Path("notes.csv").write_text("id,note\n1,mine\n")
    assert command(cli.predict, "run", "new.csv", "--keep", "a")[0] == 0
    Path("predictions.csv").chmod(0o600)
    before = contents()
    for out in ("rows.csv", "new.csv", "notes.csv", "run/coefficients.csv", "run/model.pt", "run"):
        code, _, errors = command(cli.predict, "run", "new.csv", "--out", out)
        assert code == 1 and f"{out} " in errors and len(errors.splitlines()) == 1
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))):
        assert "No space left" in command(cli.predict, "run", "new.csv")[2]
    assert contents() == before
    assert command(cli.predict, "run", "new.csv")[0] == 0
    assert Path("predictions.csv").read_text().startswith("prediction,")
    assert sys.platform == "win32" or Path("predictions.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "start"), [("g.png", b"\x89PNG"), ("g.svg", b"<?xml"), ("g.PDF", b"%PDF"), ("g.jpg", b"\xff\xd8")]
)
def test_a_picture_has_the_format_of_its_name_and_replaces_only_its_like(command, name, start):
    for agents in (4, 5):
        assert command(cli.describe, f"agents={agents}", "--out", name)[0] == 0
    assert Path(name).read_bytes().startswith(start)
    Image.new("RGB", (4, 4)).save(name, "PNG")
    before = contents()
    train("steps=1")
    for entry, arguments in ((cli.describe, []), (cli.plot, ["run"])):
        code, _, errors = command(entry, *arguments, "--out", name)
        assert code == 1 and "this command did not write it" in errors
    assert contents().items() >= before.items()


def test_a_graphs_picture_never_replaces_its_edge_list(command):
    Path("g.edges").write_text("0 1\n1 2\n")
    code, _, errors = command(cli.describe, "topology=file", "topology.path=g.edges", "--out", "g.edges")
    assert code == 1 and "is an input" in errors and Path("g.edges").read_text() == "0 1\n1 2\n"
    assert "must end in a picture format" in command(cli.describe, "--out", "g.txt")[2]


def test_an_experiment_replaces_only_its_own_summary(command, figures):
    Path("experiment").mkdir()
    for name in ("one", "two"):
        Path(f"experiment/{name}.yaml").write_text(EXPERIMENT % name)
    assert command(cli.train, "--config-dir", ".", "experiment=one", "out=both")[0] == 0
    before = contents()
    code, _, errors = command(cli.train, "--config-dir", ".", "experiment=two", "out=both")
    assert code == 1 and "summary.csv exists" in errors and contents() == before
    assert command(cli.train, "--config-dir", ".", "experiment=one", "out=both", "resume=true")[0] == 0
