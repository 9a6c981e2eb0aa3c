"""Hosts as network namespaces on a bridge, with limited uplinks. Needs root and iproute2."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

DEVICE = "eth0"


@dataclass
class Hosts:
    names: list[str]

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def limit(self, rate: str | None) -> None:
        """Set every uplink to a rate such as "100mbit", or lift the limit."""
        shape = ["tbf", "rate", rate, "burst", "256kb", "latency", "50ms"] if rate else ["pfifo"]
        for name in self.names:
            _run("tc", "-n", name, "qdisc", "replace", "dev", DEVICE, "root", *shape)

    def cut(self, host: int) -> None:
        """Pull a host's cable at the switch, so that its packets vanish without an error."""
        _run("ip", "-n", f"{self.names[0]}-switch", "link", "set", f"port{host}", "nomaster")

    def start(self, host: int, command: Sequence[Any], env: dict[str, str] | None = None, **options: Any) -> Any:
        environment = {**os.environ, "GLOO_SOCKET_IFNAME": DEVICE, "OMP_NUM_THREADS": "1", **(env or {})}
        return subprocess.Popen(
            ["ip", "netns", "exec", self.names[host], *map(str, command)], env=environment, **options
        )

    def ranks(self, command: Sequence[Any], one_host: bool = False, **options: Any) -> list[Any]:
        """Start a process for each host, with the variables that torchrun would set."""
        shared = {"MASTER_ADDR": self.address(0), "MASTER_PORT": "29500", "WORLD_SIZE": str(len(self.names))}
        shared |= {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
        return [
            self.start(0 if one_host else k, command, {**shared, "RANK": str(k)}, **options)
            for k in range(len(self.names))
        ]


@contextlib.contextmanager
def namespaces(count: int) -> Iterator[Hosts]:
    """The bridge has a namespace of its own, so nothing here can reach, or be reached from, a real network."""
    if os.geteuid() != 0:
        sys.exit("network namespaces need root")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the namespaces are removed then too
    hosts = Hosts([f"torchdec{os.getpid()}-{k}" for k in range(count)])
    switch = f"{hosts.names[0]}-switch"
    try:
        _run("ip", "netns", "add", switch)
        _run("ip", "-n", switch, "link", "add", "name", "br0", "up", "type", "bridge")
        for k, name in enumerate(hosts.names):
            _run("ip", "netns", "add", name)
            _run("ip", "-n", switch, "link", "add", f"port{k}", "type", "veth", "peer", "name", DEVICE, "netns", name)
            _run("ip", "-n", switch, "link", "set", f"port{k}", "master", "br0", "up")
            _run("ip", "-n", name, "address", "add", f"{hosts.address(k)}/24", "dev", DEVICE)
            for device in ("lo", DEVICE):
                _run("ip", "-n", name, "link", "set", device, "up")
        yield hosts
    finally:
        for name in (*hosts.names, switch):
            left = subprocess.run(["ip", "netns", "pids", name], capture_output=True, text=True).stdout.split()
            subprocess.run(["kill", "-9", *left], capture_output=True)
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def _run(*command: Any) -> None:
    subprocess.run(command, check=True)
