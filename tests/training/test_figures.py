"""What torchdec-plot draws."""

from pathlib import Path

import numpy as np

from tests.support import metrics, train
from torchdec import cli


def test_seeds_give_their_median_in_a_band_from_the_least_to_the_largest(command, figures):
    for seed in range(3):
        train("algorithm=pmgt_saga steps=50", f"runs/{seed}", seed=seed)
    train("algorithm=nids steps=50", "runs/nids")
    assert command(cli.plot, "runs", "--axes", "step")[0] == 0
    (chart,) = figures[0].axes
    errors = np.array([[row["suboptimality"] for row in metrics(f"runs/{seed}")] for seed in range(3)])
    assert [line.get_label() for line in chart.lines] == ["algorithm=pmgt_saga", "algorithm=nids"]
    np.testing.assert_allclose(chart.lines[0].get_ydata(), np.median(errors, axis=0))
    (band,) = chart.collections
    at_the_end = [y for x, y in band.get_paths()[0].vertices if x == 50]
    np.testing.assert_allclose([min(at_the_end), max(at_the_end)], [errors[:, -1].min(), errors[:, -1].max()])


def test_a_method_keeps_its_colour_and_marker_whatever_it_is_drawn_with(command, figures):
    for name in ("mudag", "nids", "pg_extra"):
        train(f"algorithm={name} steps=2", name)
    command(cli.plot, "mudag", "nids")
    command(cli.plot, "pg_extra", "nids", "mudag")
    first, second = (
        {line.get_label(): (line.get_color(), line.get_marker()) for line in figure.axes[0].lines} for figure in figures
    )
    assert first.items() < second.items()
    assert all(len(set(each)) == 3 for each in zip(*second.values(), strict=True))


def test_an_axis_that_rescales_another_is_dropped_unless_asked_for_and_all_are_of_one_kind(command, figures):
    train("algorithm=nids steps=50", "nids")
    train("algorithm=pg_extra steps=60", "extra")
    train("algorithm=mudag algorithm.rounds=40 steps=50", "mudag")
    command(cli.plot, "nids", "extra")
    command(cli.plot, "nids", "extra", "--axes", "step", "rounds")
    command(cli.plot, "nids", "mudag")
    assert [[(chart.get_xlabel(), chart.get_xscale()) for chart in figure.axes] for figure in figures] == [
        [("steps", "linear")],
        [("steps", "linear"), ("rounds", "linear")],
        [("steps", "log"), ("rounds", "log")],
    ]


def test_runs_that_have_just_begun_are_drawn_and_join_their_other_seeds(command, drawn):
    train("algorithm=nids steps=1", "runs/a")
    train("algorithm=nids steps=50", "runs/b", seed=1, agents=1)
    train("algorithm=nids steps=1", "runs/c", agents=1)
    Path("runs/c/result.json").unlink()
    train("algorithm=mudag steps=0", "runs/d")
    train("algorithm=gossip steps=1", "runs/d.3.trial")
    assert command(cli.plot, "runs", "--out", "figure.svg")[0] == 0
    assert [len(points) for points in drawn[0].values()] == [2, 3, 1]
