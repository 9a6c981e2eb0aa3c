"""Sites for the tests: on loopback with a sites file, or in network namespaces behind firewalls."""

import contextlib
import os
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from benchmarks._namespaces import PORT, inside, namespaces
from tests.support import start
from tests.survival.crew import SECRET, Crew
from torchdec._links import keys
from torchdec._links.sites import Site, listed_address

NAMES = ["leeds", "malmö", "porto", "turin", "ulm", "vigo"]


def _can_make_namespaces():
    if not (sys.platform == "linux" and shutil.which("ip") and shutil.which("nft") and os.geteuid() == 0):
        return False
    return subprocess.run(["unshare", "--net", "--mount", "nft", "list", "ruleset"]).returncode == 0


needs_namespaces = pytest.mark.skipif(not _can_make_namespaces(), reason="needs root, iproute2 and nftables")


def line(name, address, is_relay=False):
    """Of a site whose key is made if it is not there."""
    path = Path(f"{name}.key")
    key = keys.read(path) if path.exists() else keys.create(path)
    return Site(name, listed_address(address, "address"), keys.public_part(key), is_relay).line() + "\n"


def command(name, *arguments):
    """One of the commands, as its script calls it."""
    return [sys.executable, "-c", f"from torchdec._links.commands import {name}; {name}()", *arguments]


def link_process(pid):
    """The one child of an agent."""
    (child,) = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return int(child)


class Named(Crew):
    """Agents on loopback with keys of their own. All that they send goes through their links."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.lines = [line(name, f"127.0.0.1:{port}") for name, port in zip(NAMES, self.ports, strict=False)]
        Path("sites.txt").write_text("".join(self.lines))

    def environment(self, agent):
        return {"TORCHDEC_SITES": "sites.txt", "TORCHDEC_KEY": f"{NAMES[agent]}.key"}


class Abroad(Crew):
    """Agents in namespaces, laid out by a method below. The one more host is a relay, gateway or proxy."""

    def __init__(self, layout, agents, *call):
        super().__init__(agents, *call)
        try:
            self.hosts = self.enter_context(namespaces(agents + 1))
            self.spare, self.everyone = agents, range(agents + 1)
            self.addresses = [f"{self.hosts.address(k)}:{PORT}" for k in self.agents]
            self.variables = [{} for _ in self.everyone]
            self.has_keys = False
            getattr(self, layout)()
        except BaseException:
            self.close()
            raise

    def environment(self, agent):
        own = {"TORCHDEC_PEERS": ",".join(self.addresses), "TORCHDEC_AGENT": str(agent), "TORCHDEC_SECRET": SECRET}
        if self.has_keys:
            own = {"TORCHDEC_SITES": "sites.txt", "TORCHDEC_KEY": f"{[*NAMES[: self.spare], 'bridge'][agent]}.key"}
        return own | self.variables[agent]

    def namespace(self, agent):
        return self.hosts.names[agent]

    def run(self, host, words, **variables):
        """A command on a host, with its agent's variables."""
        environment = {**os.environ, **self.environment(host), **variables}
        process = start(["ip", "netns", "exec", self.hosts.names[host], *words], env=environment)
        self.callback(lambda: (process.kill(), process.communicate()))
        return process

    def open(self):
        pass

    def one_port(self):
        for host in self.agents:
            self.hosts.admit(host, *self.agents)

    def hub(self):
        self.hosts.admit(0, *self.agents)
        for host in self.agents[1:]:
            self.hosts.admit(host)
            self.addresses[host] = "-"

    def relay(self):
        self.has_keys = True
        lines = [line(name, "-") for name in NAMES[: self.spare]]
        Path("sites.txt").write_text(
            "".join([line("bridge", f"{self.hosts.address(self.spare)}:{PORT}", True), *lines])
        )
        for host in self.everyone:
            self.hosts.admit(host, *self.agents * (host == self.spare))
        self.relay_process = self.run(self.spare, command("relay"))

    def ring(self):
        self.hosts.ring(len(self.agents))

    def nat(self):
        self.hub()
        self.hosts.hide(0, self.spare, 443)
        self.hosts.nft(0, "flush ruleset")
        self.addresses[0] = f"{self.hosts.address(self.spare)}:443"
        self.variables[0] = {"TORCHDEC_LISTEN": f"0.0.0.0:{PORT}"}

    def proxy(self):
        """Only the proxy may call the hub, by a name that only it knows."""
        self.hub()
        self.hosts.nft(0, "flush ruleset")
        self.hosts.admit(0, self.spare)
        self.addresses[0], self.variables[0] = f"hub.invalid:{PORT}", {"TORCHDEC_LISTEN": f"0.0.0.0:{PORT}"}
        with inside(self.hosts.names[self.spare]):
            where = self.hosts.address(self.spare), 3128
            self.mock_proxy = self.enter_context(proxy(where, {self.addresses[0]: (self.hosts.address(0), PORT)}))
        for host in self.agents[1:]:
            self.variables[host] = {"TORCHDEC_PROXY": "{}:{}".format(*where), "HTTPS_PROXY": "http://unused.invalid:1"}


@contextlib.contextmanager
def proxy(where, goals):
    """An HTTP CONNECT proxy that connects to these goals alone. `asked` holds what it was asked for."""

    def pump(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            verb, goal, _ = self.rfile.readline().decode().split()
            while self.rfile.readline().strip():
                pass
            server.asked.add((verb, goal))
            if goal not in goals:
                self.wfile.write(b"HTTP/1.1 403 Forbidden\r\n\r\n")
                return
            with contextlib.suppress(OSError), socket.create_connection(goals[goal]) as onward:
                onward.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.wfile.write(b"HTTP/1.1 200 Connection established\r\nVia: a mock\r\n\r\n")
                threading.Thread(target=pump, args=(onward, self.connection), daemon=True).start()
                pump(self.connection, onward)

    with socketserver.ThreadingTCPServer(where, Handler) as server:
        server.daemon_threads, server.block_on_close, server.asked = True, False, set()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@contextlib.contextmanager
def capture(hosts):
    """The IPv4 packets that come into the switch, as a list that grows."""
    with inside(hosts.switch):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
    packets, stopped = [], threading.Event()
    tap.setsockopt(socket.SOL_SOCKET, 33, 2**29)  # SO_RCVBUFFORCE: room for all, however late this thread runs
    tap.settimeout(0.1)

    def read():
        while True:
            try:
                packet, (device, protocol, kind, *_) = tap.recvfrom(2**17)
            except TimeoutError:
                if stopped.is_set():
                    return
            else:
                if protocol == 0x0800 and kind != socket.PACKET_OUTGOING and device.startswith("port"):
                    packets.append(packet)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    with tap:
        yield packets
        stopped.set()
        reader.join(60)
