"""Hosts as network namespaces on a bridge, with limited uplinks. Needs root and iproute2.

Firewalls and NAT need nftables. Delay needs vde-switch and vde-wirefilter too, which work on kernels without netem.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

DEVICE, PORT = "eth0", 29600
_CLONE_NEWNET = 0x40000000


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
        ip, within = ["ip", "-n", self.switch], ["ip", "netns", "exec", self.switch]
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for k in range(len(self.names)):
            _run(*ip, "link", "add", "name", f"near{k}", "up", "type", "bridge")
            for tap, bridge in ((f"a{k}", f"near{k}"), (f"b{k}", "br0")):
                _run(*ip, "tuntap", "add", tap, "mode", "tap")
                _run(*ip, "link", "set", tap, "master", bridge, "up")
            _run(*ip, "link", "set", f"port{k}", "master", f"near{k}")
            socket = f"{self.folder}/{k}"
            hub = ["vde_switch", "--daemon", "--hub", "--tap", f"a{k}", "--sock", socket]
            subprocess.run([*within, *hub], check=True, **quiet)
            wire = f"sleep infinity | wirefilter -v {socket}:tap://b{k} -d {round_trip_ms / 4:g}"
            subprocess.run([*within, "setsid", "-f", "sh", "-c", wire], check=True, **quiet)

    @property
    def switch(self) -> str:
        return f"{self.names[0]}-switch"

    def admit(self, host: int, *callers: int) -> None:
        """Have the host's firewall drop all but calls to PORT from these hosts, and answers to its own."""
        calls = "".join(f"ip saddr {self.address(caller)} tcp dport {PORT} accept; " for caller in callers)
        rules = f"policy drop; iif lo accept; ct state established accept; {calls}"
        self.nft(host, f"table inet wall {{ chain in {{ type filter hook input priority 0; {rules} }}; }}")

    def ring(self, count: int) -> None:
        """Firewalls that leave only the links of a ring of the first hosts, each opened from one end."""
        for host in range(count):
            self.admit(host, (host - 1) % count)

    def nft(self, host: int, rules: str) -> None:
        _run("ip", "netns", "exec", self.names[host], "nft", rules)

    def hide(self, host: int, gateway: int, outer_port: int) -> None:
        """Move a host behind another's NAT, which maps one of its ports to the host's PORT."""
        inner, outer = ["ip", "-n", self.names[host]], ["ip", "-n", self.names[gateway]]
        _run(*inner, "link", "delete", DEVICE)
        _run(*outer, "link", "add", "inside", "up", "type", "veth", "peer", "name", DEVICE, "netns", self.names[host])
        _run(*outer, "address", "add", "10.78.0.1/24", "dev", "inside")
        _run(*inner, "address", "add", "10.78.0.2/24", "dev", DEVICE)
        _run(*inner, "link", "set", DEVICE, "up")
        _run(*inner, "route", "add", "default", "via", "10.78.0.1")
        with inside(self.names[gateway]), open("/proc/sys/net/ipv4/ip_forward", "w") as forwarding:
            forwarding.write("1")
        inward = f"type nat hook prerouting priority -100; iif {DEVICE} tcp dport {outer_port} dnat to 10.78.0.2:{PORT}"
        outward = f"type nat hook postrouting priority 100; oif {DEVICE} masquerade"
        self.nft(gateway, f"table ip nat {{ chain in {{ {inward}; }}; chain out {{ {outward}; }}; }}")

    def readdress(self, host: int, address: str | None) -> None:
        """Take a host's address away, and perhaps give it another."""
        _run("ip", "-n", self.names[host], "-4", "address", "flush", "dev", DEVICE)
        if address:
            _run("ip", "-n", self.names[host], "address", "add", f"{address}/24", "dev", DEVICE)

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
        _run("ip", "-n", self.switch, "link", "set", f"port{host}", *words)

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
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that they are removed then too
    folder = tempfile.TemporaryDirectory()
    hosts = Hosts([f"torchdec{os.getpid()}-{k}" for k in range(count)], folder.name)
    switch = hosts.switch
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
        signal.signal(signal.SIGTERM, before)


def enter(path: str) -> None:
    """Move this thread, and whatever it starts from now on, into a network namespace."""
    with open(path) as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter {path}")


@contextlib.contextmanager
def inside(name: str) -> Iterator[None]:
    """A socket that is made in this block stays in that namespace."""
    with open("/proc/thread-self/ns/net") as before:
        enter(f"/run/netns/{name}")
        try:
            yield
        finally:
            enter(f"/proc/self/fd/{before.fileno()}")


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
