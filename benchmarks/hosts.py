"""The recipes for several hosts, run in network namespaces with a folder each.

    sudo python -m benchmarks.hosts files compose

"files" is the recipe of docs/several-hosts.md. "compose" runs the commands of docker/compose.yaml as they
stand, on this Python instead of the image.
"""

import json
import os
import secrets
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from benchmarks._common import ROOT, scratch
from benchmarks._namespaces import Hosts, namespaces

PATH = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def named(hosts: Hosts, folder: Path, prefix: str) -> list[str]:
    """The start of a command under which the hosts have the names <prefix>0, <prefix>1 and so on."""
    lines = [f"{hosts.address(k)} {prefix}{k}\n" for k in range(len(hosts.names))]
    (folder / "hosts").write_text("".join([Path("/etc/hosts").read_text(), "\n", *lines]))
    # `ip netns exec` gives each command its own mounts, so this changes nothing outside it.
    return ["sh", "-c", f'mount --bind {folder}/hosts /etc/hosts && exec "$@"', "sh"]


def files(folder: Path) -> None:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    parts = np.split(np.argsort(labels, kind="stable"), [100, 330])  # unequal, and two hosts have one class only
    job = "data=file data.path=private.csv partition=local l2=0.1 algorithm=mudag tol=1e-14 out=run"
    with namespaces(3) as hosts:
        launchers = []
        for k, rows in enumerate(parts):
            (home := folder / str(k)).mkdir()
            np.savetxt(home / "private.csv", np.column_stack([features[rows], labels[rows]]), delimiter=",")
            launch = f"torchrun --nnodes 3 --node-rank {k} --master-addr host0 --master-port 29500 -m torchdec"
            launchers.append(hosts.start(k, [*named(hosts, home, "host"), *f"{launch} {job}".split()], PATH, cwd=home))
        assert not any(launcher.wait(300) for launcher in launchers)
    pooled = LogisticRegression(C=1 / (0.1 * len(labels)), fit_intercept=False, solver="newton-cholesky", tol=1e-14)
    best = pooled.fit(features, labels).coef_[0]

    def objective(x: np.ndarray) -> float:
        return np.logaddexp(0, (1 - 2 * labels) * (features @ x)).mean() + 0.05 * x @ x

    for k in range(3):
        x = torch.load(folder / str(k) / "run" / "model.pt")["weight"][0].numpy()
        print(f"host {k}: {objective(x) - objective(best):.1e} above scikit-learn's optimum of the pooled rows")
        assert objective(x) - objective(best) < 1e-8


def compose(folder: Path) -> None:
    """The first container is killed once the curves have begun, and is not started again."""
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    secret = {"TORCHDEC_SECRET": secrets.token_hex(32)}
    with namespaces(5) as hosts:
        front = named(hosts, folder, "agent")
        first, *agents, board = (
            hosts.start(k, [*front, *service["command"]], PATH | service.get("environment", {}) | secret, cwd=folder)
            for k, service in enumerate(services.values())
        )
        while first.poll() is None and not list(folder.glob("runs/*/metrics.csv")):
            time.sleep(0.05)
        time.sleep(1)
        first.kill()
        assert not any(agent.wait(300) for agent in agents)
        time.sleep(6)  # TensorBoard reloads every 5 s
        url = f"http://{hosts.address(4)}:6006/data/plugin/scalars/tags"
        fetch = f"import urllib.request as r; print(r.build_opener(r.ProxyHandler({{}})).open('{url}').read())"
        tags = hosts.start(0, [sys.executable, "-c", fetch], stdout=subprocess.PIPE, text=True).communicate()[0]
        board.terminate()
    result = json.loads((folder / "runs/compose/result.json").read_text())
    assert (result["status"], result["missing_agents"]) == ("converged", [0]) and "by_step/live_agents" in tags
    print("three of four agents converged after the first was killed, and TensorBoard serves their curves")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["files", "compose"]:
        with scratch() as temporary:
            {"files": files, "compose": compose}[name](temporary)
