"""The study of docs/study.md as four commands over encrypted links on loopback, against statsmodels on the pooled rows.

    python -m benchmarks.study FOLDER [--out runs/heart]

It first runs without data.min_count=1, which all four must refuse.
FOLDER has the four processed.*.data files of UCI Heart Disease (Janosi, Steinbrunn, Pfisterer and Detrano).
"""

import argparse
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks._common import table

SITES = ["cleveland", "hungarian", "switzerland", "va"]
PAGE = Path(__file__).resolve().parents[1] / "docs" / "study.md"
NAMES = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num"


def settings() -> list[str]:
    """Of the page's command."""
    command = re.search(r"^python -m torchdec (.*?)^```", PAGE.read_text(), re.S | re.M)[1]
    return shlex.split(command.replace("\\\n", " "))


def at_sites(folder: Path, out: Path, settings: list[str]) -> list[int]:
    """Their exit codes."""
    out.mkdir(parents=True, exist_ok=True)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--address", f"127.0.0.1:{probe.getsockname()[1]}"]
    key = Path(sys.executable).with_name("torchdec-key")
    lines = (subprocess.check_output([key, site, *address * (site == SITES[0])], cwd=out) for site in SITES)
    (out / "sites.txt").write_bytes(b"".join(lines))
    processes = []
    for site in SITES:
        own = [f"data.path={folder.resolve()}/processed.{site}.data", f"out={site}"]
        variables = {**os.environ, "TORCHDEC_SITES": "sites.txt", "TORCHDEC_KEY": f"{site}.key"}
        shown = None if site == SITES[0] else subprocess.DEVNULL
        command = [sys.executable, "-m", "torchdec", *settings, *own]
        processes.append(subprocess.Popen(command, cwd=out, env=variables, stdout=shown))
    return [process.wait() for process in processes]


def pooled(folder: Path) -> pd.DataFrame:
    files = (pd.read_csv(folder / f"processed.{site}.data", names=NAMES.split(), na_values="?") for site in SITES)
    rows = pd.concat(files).replace({"trestbps": {0: np.nan}})
    rows = rows.drop(columns=["chol", "fbs", "slope", "ca", "thal"]).dropna().astype({"cp": int, "restecg": int})
    x = pd.get_dummies(rows.drop(columns="num"), prefix_sep="=", columns=["cp", "restecg"], drop_first=True)
    fit = sm.Logit(rows["num"] > 0, x.assign(intercept=1).astype(float)).fit(disp=False, tol=1e-12)
    return pd.DataFrame({"coefficient": fit.params, "std_error": fit.bse, "p": fit.pvalues})


def main(folder: Path, out: Path) -> None:
    by_default = [each for each in settings() if not each.startswith("data.min_count=")]
    assert at_sites(folder, out / "by-default", by_default) == [1] * len(SITES)
    assert at_sites(folder, out, settings()) == [0] * len(SITES)
    theirs = pooled(folder)

    def row(site: str) -> list[object]:
        ours = pd.read_csv(out / site / "coefficients.csv", index_col="term").loc[theirs.index, theirs.columns]
        steps = json.loads((out / site / "result.json").read_text())["steps"]
        return [site, steps, *(f"{gap:.1e}" for gap in (ours - theirs).abs().max(skipna=False))]

    table(["site", "steps", *(f"largest difference in {name}" for name in theirs)], map(row, SITES))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/heart"))
    main(**vars(parser.parse_args()))
