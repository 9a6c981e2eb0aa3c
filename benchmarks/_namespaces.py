"""Hosts as network namespaces on a bridge, with limited uplinks. Needs root and iproute2.

Delay needs vde-switch and vde-wirefilter too, which work on kernels without netem.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

DEVICE = "eth0"


@dataclass
class Hosts:
    names: list[str]
    folder: str

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def limit(self, rate: str | None) -> None:
        """Set every uplink to a rate such as "100mbit", or lift the limit."""
        shape = ["tbf", "rate", rate, "burst", "256kb", "latency", "50ms"] if rate else ["pfifo"]
        for name in self.names:
            _run("tc", "-n", name, "qdisc", "replace", "dev", DEVICE, "root", *shape)

    def delay(self, round_trip_ms: float) -> None:
        """Put a filter into each host's cable. A round trip passes four of them."""
        switch = f"{self.names[0]}-switch"
        ip, inside = ["ip", "-n", switch], ["ip", "netns", "exec", switch]
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for k in range(len(self.names)):
            _run(*ip, "link", "add", "name", f"near{k}", "up", "type", "bridge")
            for tap, bridge in ((f"a{k}", f"near{k}"), (f"b{k}", "br0")):
                _run(*ip, "tuntap", "add", tap, "mode", "tap")
                _run(*ip, "link", "set", tap, "master", bridge, "up")
            _run(*ip, "link", "set", f"port{k}", "master", f"near{k}")
            socket = f"{self.folder}/{k}"
            hub = ["vde_switch", "--daemon", "--hub", "--tap", f"a{k}", "--sock", socket]
            subprocess.run([*inside, *hub], check=True, **quiet)
            wire = f"sleep infinity | wirefilter -v {socket}:tap://b{k} -d {round_trip_ms / 4:g}"
            subprocess.run([*inside, "setsid", "-f", "sh", "-c", wire], check=True, **quiet)

    def cut(self, host: int) -> None:
        """Pull a host's cable at the switch, so that its packets vanish without an error."""
        self._set_port(host, "nomaster")

    def part(self, *hosts: int) -> None:
        """Have the switch drop what passes between these hosts, which still reach all others."""
        for host in hosts:
            self._set_port(host, "type", "bridge_slave", "isolated", "on")

    def mend(self, *hosts: int) -> None:
        for host in hosts:
            self._set_port(host, "master", "br0")
            self._set_port(host, "type", "bridge_slave", "isolated", "off")

    def _set_port(self, host: int, *words: str) -> None:
        _run("ip", "-n", f"{self.names[0]}-switch", "link", "set", f"port{host}", *words)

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
    folder = tempfile.TemporaryDirectory()
    hosts = Hosts([f"torchdec{os.getpid()}-{k}" for k in range(count)], folder.name)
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
        folder.cleanup()


def on_four_hosts(module: str, arguments: Sequence[str], link: str, round_trip_ms: float = 0) -> None:
    """Run a module as four ranks, one in each namespace, or all in one if the link is "loopback"."""
    command = [sys.executable, "-m", module, *arguments]
    with namespaces(4) as hosts:
        hosts.limit(None if link == "loopback" else link)
        if round_trip_ms:
            hosts.delay(round_trip_ms)
        workers = hosts.ranks(command, one_host=link == "loopback")
        if any(worker.wait() for worker in workers):
            raise subprocess.CalledProcessError(1, command)


def _run(*command: Any) -> None:
    subprocess.run(command, check=True)
