import sys

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def command(monkeypatch, capsys):
    def call(entry, *arguments):
        monkeypatch.setattr(sys, "argv", ["command", *arguments])
        monkeypatch.setattr(sys, "path", list(sys.path))
        code = 0
        try:
            entry()
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def drawn(monkeypatch):
    """For each chart of the last figure that was saved, its curves' points by label."""
    charts, save = [], Figure.savefig

    def note(figure, *arguments, **options):
        charts[:] = [{line.get_label(): line.get_xydata().tolist() for line in chart.lines} for chart in figure.axes]
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", note)
    return charts


@pytest.fixture
def figures(monkeypatch):
    """The figures that were to be saved. None is rendered."""
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *arguments, **options: saved.append(figure))
    return saved
