"""Reading large files and training on a raw table, beside pandas and scikit-learn.

    python -m benchmarks.tables read
    python -m benchmarks.tables adult TRAIN.csv TEST.csv [--times 10]
    python -m benchmarks.tables methods

Each figure is the best of three fresh processes, taken in turns. Imports are left out of the time and of the memory.
"""

import argparse
import contextlib
import functools
import io
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

ROWS, COLUMNS = 1_000_000, 30


def pandas_csv(path):
    import pandas as pd

    return lambda: pd.read_csv(path).to_numpy().shape


def sklearn_libsvm(path):
    from sklearn.datasets import load_svmlight_file

    return lambda: load_svmlight_file(path)[0].shape


def ours(path):
    import pandas  # noqa: F401 (Arrow loads it where it is installed)
    import pyarrow.compute
    import pyarrow.csv  # noqa: F401
    import sklearn.datasets  # noqa: F401

    from torchdec.data import from_file

    return lambda: from_file(path).features.shape


def our_graph(path):
    from torchdec import InputError, topology

    def refusal():
        try:
            topology.from_file(path)
        except InputError as error:
            return str(error).split(": ")[-1]

    return refusal


def sklearn_adult(train, test, solver="lbfgs"):
    import pandas as pd
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def accuracy():
        has_header = not pd.read_csv(train, nrows=0).columns[0].isdecimal()
        tables = [pd.read_csv(path, header=0 if has_header else None, skipinitialspace=True) for path in (train, test)]
        x, test_x = (pd.get_dummies(table.iloc[:, :-1], dtype=float).rename(columns=str) for table in tables)
        y, test_y = (table.iloc[:, -1].astype(str).str.rstrip(".") for table in tables)
        model = make_pipeline(StandardScaler(), LogisticRegression(solver=solver, max_iter=1000)).fit(x, y)
        return round(model.score(test_x.reindex(columns=x.columns, fill_value=0.0), test_y), 4)

    return accuracy


sklearn_newton_adult = functools.partial(sklearn_adult, solver="newton-cholesky")


def our_adult(train, test):
    from torchdec import cli

    def train_on(*arguments):
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            sys.argv = ["torchdec-train", "data=table", *arguments, f"out={out}/run"]
            cli.train()
            result = json.loads(Path(out, "run", "result.json").read_text())
        return f"{result['test_accuracy']:.4f}, {result['status']} in {result['steps']} steps"

    with tempfile.NamedTemporaryFile("w", suffix=".csv") as tiny:  # loads what the command imports on its way
        tiny.write("a,b,y\n" + "".join(f"{k % 7},{'pq'[k % 2]},{k % 3 % 2}\n" for k in range(60)))
        tiny.flush()
        train_on(f"data.path={tiny.name}", "steps=1")
    return lambda: train_on(f"data.path={train}", f"data.test_path={test}")


def megabytes(name):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(name))
    return int(line.split()[1]) / 1024


def measure(name, *paths):
    warnings.simplefilter("ignore")
    work = globals()[name](*paths)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = megabytes("VmRSS"), time.perf_counter()
    outcome = work()
    print(json.dumps([time.perf_counter() - start, megabytes("VmHWM") - before, outcome]))


def compare(names, *paths, turns=3):
    def once(name):
        command = [sys.executable, "-m", "benchmarks.tables", "measure", name, *map(str, paths)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])

    runs = zip(*([once(name) for name in names] for _ in range(turns)), strict=True)
    best = [(min(run[0] for run in own), min(run[1] for run in own), own[0][2]) for own in runs]
    for name, (seconds, memory, outcome) in zip(names, best, strict=True):
        ratios = f"{seconds / best[0][0]:.2f} | {memory:.0f} MB | {memory / best[0][1]:.2f}"
        print(f"| {name} | {seconds:.2f} s | {ratios} | {outcome} |", flush=True)


def adult(paths, times, turns):
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(folder, name) for name in ("train.csv", "test.csv")]
        for path, copy in zip(paths, copies, strict=True):
            copy.write_bytes(times * Path(path).read_bytes())
        compare(["sklearn_adult", "sklearn_newton_adult", "our_adult"], *copies, turns=turns)


def methods():
    """Newton's method and Mudag on 20,000 rows of independent features, which suit Mudag, and of correlated ones."""
    from benchmarks._common import table, train

    def seconds(width, method):
        start = time.perf_counter()
        result = train(f"data=table data.path={folder}/{width}.npz algorithm={method}")
        return time.perf_counter() - start, result

    def row(width, common):
        x = generator.normal(size=(20_000, width)) + common * generator.normal(size=(20_000, 1))
        y = x @ generator.normal(size=width) / width**0.5 > generator.logistic(size=len(x))
        np.savez(f"{folder}/{width}.npz", x=x, y=y)
        (ours, first), (theirs, second) = seconds(width, "newton"), seconds(width, "mudag")
        ratios = (first[name] / second[name] for name in ("rounds", "bytes_sent"))
        return [width, common, first["steps"], second["steps"], *(f"{ratio:.2g}" for ratio in (ours / theirs, *ratios))]

    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        row(5, 0)  # which loads the modules
        header = ["features", "common factor", "Newton's steps", "Mudag's", "time, Newton ÷ Mudag", "rounds", "bytes"]
        table(header, (row(width, common) for common in (0, 1) for width in (100, 500, 1000)))


def read(turns):
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        table, sparse, edges = (Path(folder, name) for name in ("rows.csv", "rows.libsvm", "ring.edges"))
        rows = [[f"{value:.6f}" for value in row] for row in generator.normal(size=(ROWS // 50, COLUMNS))]
        names = ",".join(f"x{k}" for k in range(COLUMNS))
        table.write_text(f"{names},y\n" + 50 * "".join(f"{','.join(row)},{k % 2}\n" for k, row in enumerate(rows)))
        pairs = (" ".join(f"{place + 1}:{value}" for place, value in enumerate(row)) for row in rows)
        sparse.write_text(50 * "".join(f"{k % 2} {row}\n" for k, row in enumerate(pairs)))
        edges.write_text("".join(f"{k} {k + 1}\n" for k in range(3 * ROWS)))
        compare(["pandas_csv", "ours"], table, turns=turns)
        compare(["sklearn_libsvm", "ours"], sparse, turns=turns)
        compare(["our_graph"], edges, turns=turns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("read", "adult", "methods", "measure"))
    parser.add_argument("arguments", nargs="*")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--times", type=int, default=1, help="how often Adult's rows are repeated")
    given = parser.parse_args()
    if given.what == "measure":
        measure(*given.arguments)
    elif given.what == "adult":
        adult(given.arguments, given.times, given.turns)
    elif given.what == "methods":
        methods()
    else:
        read(given.turns)
