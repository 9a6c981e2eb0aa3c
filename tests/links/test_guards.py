"""What a link does with too much, with forgeries and with the passing of time. Routers in one process."""

import asyncio
import base64
import contextlib
import os
import random
import socket
import subprocess
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from benchmarks._namespaces import inside, namespaces
from tests.links.sites import line, needs_namespaces
from tests.links.test_parts import talk, two_routers
from torchdec import InputError
from torchdec._links import channels, keys, tls
from torchdec._links.frames import Advert, Frame, Heartbeat, Kind, message
from torchdec._links.identity import identity_of
from torchdec._links.peer import Peer
from torchdec._links.router import Router
from torchdec._links.sites import Address
from torchdec._links.tls import Failure
from torchdec.launcher import _reserved_port


class Recording(Router):
    def __init__(self, name, patience=20.0, **options):
        identity = identity_of(sites="sites.txt", key=f"{name}.key", **options)
        super().__init__(identity.directory, keys.credentials(identity.directory, identity.private_key), 7, patience)
        self.notes, self.received = [], []

    def note(self, text, is_warning):
        self.notes.append(text)

    def needs_way_to(self, site):
        return True

    def on_message(self, site, frame):
        self.received.append(frame.payload)


@pytest.fixture
def port():
    with contextlib.ExitStack() as stack:
        yield lambda: _reserved_port(stack)


async def until(condition):
    async def poll():
        while not condition():
            await asyncio.sleep(0.01)

    await asyncio.wait_for(poll(), 10)


async def started(addresses, **options):
    Path("sites.txt").write_text("".join(line(name, address) for name, address in addresses.items()))
    routers = [Recording(name, **options) for name in addresses]
    for router in routers:
        await router.start()
    await until(lambda: all(len(router.ways) == len(routers) - 1 for router in routers))
    return routers


def test_links_need_nothing_that_conda_forges_python_lacks(port, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.delattr(socket, "TCP_NOTSENT_LOWAT", raising=False)

    async def unsent_limit():
        a, _ = await started({"a": f"127.0.0.1:{port()}", "b": "-"})
        return a.link_to(1)._transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, 25)

    assert asyncio.run(unsent_limit()) == 2**16


@pytest.mark.parametrize("serial", [2**62 - 1, 2**61])
def test_an_advert_in_anothers_name_is_refused_and_its_sender_named(port, serial):
    async def forge():
        a, b, c = await started({"a": f"127.0.0.1:{port()}", "b": "-", "c": "-"})
        link = a.link_to(1)
        for victim in (0, 1):
            await until(lambda: c.link_to(0))
            forged, back = Advert(victim, serial, {}, [], 1e300, False), c.link_to(0)
            back.send(message(Kind.ADVERT, forged))
            await until(lambda back=back: back.failure)
        await until(lambda: 2 in b.ways)
        assert a.link_to(1) is link and all(each.serial < 2**61 for each in b.routes.adverts.values())
        assert a.notes == ["site a drops its connection with site c: it sent a malformed or forged advert"]

    asyncio.run(forge())


def test_a_sites_patience_keeps_a_dead_link_for_ten_minutes_at_most(port):
    async def outwait():
        Path("sites.txt").write_text(line("a", f"127.0.0.1:{port()}") + line("b", "-"))
        a, b = Recording("a"), Recording("b", patience=1e300)
        await a.start(), await b.start()
        await until(lambda: 1 in a.routes.adverts)
        link = a.link_to(1)
        a._watch_links(link.heard + 599, 0.0)
        assert not link.failure
        a._watch_links(link.heard + 601, 0.0)
        assert link.failure and link.failure.text == "it fell silent for 600 s"

    asyncio.run(outwait())


def test_a_site_whose_line_is_gone_is_not_called(port):
    async def remove():
        a, b = await started({"a": "-", "b": f"127.0.0.1:{port()}"})
        b._ticking.cancel()
        Path("sites.txt").write_text(line("a", "-"))
        await until(lambda: not a.links())
        a._call_if_due(1, 1e18)
        assert not a._calls

    asyncio.run(remove())


def test_a_long_handshake_is_cut_off_although_it_arrives_at_once():
    async def shake():
        routers, key = two_routers(), Ed25519PrivateKey.generate()
        filler = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), bytes(30_000))
        leaf = keys._draft("long", "long", key.public_key()).add_extension(filler, False).sign(key, None)
        Path("long.pem").write_bytes(leaf.public_bytes(Encoding.PEM) + keys._pem_of(key))
        routers[0].trust.client.load_cert_chain("long.pem")
        return talk(routers)[0][1].failure.text

    assert asyncio.run(shake()) == "it sent too much before proving itself"


def test_a_link_that_is_not_read_is_closed_however_many_flows_share_the_queue():
    async def fill():
        (link, _), _ = talk(two_routers())
        link.pause_writing()
        for flow in range(1, 1000):
            link.send(Frame(Kind.CLOSE, flow))
        return link.failure

    assert "does not read" in asyncio.run(fill()).text


def test_a_status_or_a_piece_that_the_agent_could_not_be_handed_is_refused():
    delivered = []
    peer = Peer(7, delivered.append)
    peer.begin(8)
    with pytest.raises(Failure, match="a status of 131,072 bytes"):
        peer.take_heartbeat(Heartbeat(1, 0, 7, bytes(2**17)))
    with pytest.raises(Failure, match="a piece of 131,072 bytes"):
        peer.take_piece(Frame(Kind.DATA, 15, 0, bytes(2**17)))
    assert (peer.status, delivered) == (b"", [b""])


def test_attachments_for_an_agent_that_does_not_read_stop_at_a_window():
    held = []
    peer = Peer(7, held.append, lambda: sum(map(len, held)))
    peer.begin(8)
    with pytest.raises(Failure, match="more than a stream's window"):
        for offset in range(0, 2**25, 2**15):
            peer.take_piece(Frame(Kind.DATA, 15, offset, bytes(2**15)))


def test_links_and_circuits_renew_their_keys_without_losing_a_byte(port, monkeypatch):
    monkeypatch.setattr(channels, "_RECORDS_TO_RENEW", 40, raising=False)
    rng, records, encrypt = random.Random(0), {}, tls.Tls.encrypt

    def counting(session, plain):
        records[session] = records.get(session, 0) + -(-len(plain) // 2**14)
        return encrypt(session, plain)

    monkeypatch.setattr(tls.Tls, "encrypt", counting)

    async def flow():
        a, b, c = await started({"a": f"127.0.0.1:{port()}", "b": "-", "c": "-"})
        ways, sent = [b.ways[2], c.ways[1], c.ways[0]], [[], [], []]
        for count in range(1, 301):
            for way, payloads in zip(ways, sent, strict=True):
                payloads.append(rng.randbytes(rng.choice([1, 100, 40_000])))
                way.send(Frame(Kind.DATA, 5, 0, payloads[-1]))
            if count % 4 == 0:
                await until(lambda count=count: all(len(each.received) == count for each in (a, b, c)))
        assert [c.received, b.received, a.received] == sent and not any(way.failure for way in ways)

    asyncio.run(flow())
    assert sum(records.values()) > 3000 and max(records.values()) < 250  # without renewals, some have 500 or more


def test_a_caller_that_never_renews_is_cut_off_below_the_limit_of_aes_gcm():
    async def wear_out():
        (caller, callee), (wire, _) = talk(two_routers())
        callee._tls.records_used = 2**24
        caller.send(Frame(Kind.PONG))
        callee.data_received(b"".join(wire.sent))
        return callee.failure

    assert asyncio.run(wear_out()).text == "it does not renew its keys"


@pytest.mark.parametrize(
    ("listed", "listen", "is_told"), [("[::1]", "127.0.0.1", True), ("127.0.0.2", "127.0.0.1", False)]
)
def test_a_listener_of_the_other_ip_version_says_so(port, listed, listen, is_told):
    async def notes(number):
        Path("sites.txt").write_text(line("a", f"{listed}:{number}") + line("b", "-"))
        await (router := Recording("a", listen=f"{listen}:{number}")).start()
        await asyncio.sleep(0.05)
        return router.notes

    number = port()
    advice = f"which is IPv6, but listens on {listen}:{number}, which is IPv4; TORCHDEC_LISTEN=[::]:{number} takes both"
    assert [note.endswith(advice) for note in asyncio.run(notes(number))] == ([True] if is_told else [])


@needs_namespaces
def test_sites_meet_at_a_link_local_address():
    with namespaces(1) as hosts:
        subprocess.run(["ip", "-n", hosts.names[0], "addr", "add", "fe80::1/64", "dev", "lo", "nodad"], check=True)
        with inside(hosts.names[0]):
            a, _ = asyncio.run(started({"a": "[fe80::1%lo]:29600", "b": "-"}))
    assert not a.notes


@pytest.mark.parametrize(
    ("written", "login"),
    [("me:hush", b"me:hush"), ("uni%5Cme:h%40sh%25", b"uni\\me:h@sh%"), ("me:h@/#:üsh", "me:h@/#:üsh".encode())],
)
def test_a_proxy_gets_its_login_and_nobody_else_sees_it(port, written, login, monkeypatch):
    async def through_proxy():
        requests, passed, goal = [], bytearray(), port()

        async def pump(reader, writer):
            while data := await reader.read(2**16):
                passed.extend(data)
                writer.write(data)

        async def serve(reader, writer):
            requests.append(await reader.readuntil(b"\r\n\r\n"))
            if b"\r\nProxy-Authorization: Basic " + base64.b64encode(login) + b"\r\n" not in requests[-1]:
                writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
                return
            answers, onward = await asyncio.open_connection("127.0.0.1", goal)
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            await asyncio.gather(pump(reader, onward), pump(answers, writer), return_exceptions=True)

        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        where = Address(*server.sockets[0].getsockname())
        monkeypatch.setenv("TORCHDEC_PROXY", f"http://{written}@{where}/")
        _, b = await started({"a": f"127.0.0.1:{goal}", "b": "-"})
        monkeypatch.setenv("TORCHDEC_PROXY", f"me:mistyped@{where}")
        await (refused := Recording("b")).start()
        await until(lambda: refused.failures)
        server.close()
        return repr([b.directory, b.notes, refused.directory]), refused.failures[0].text, passed

    shown, refusal, passed = asyncio.run(through_proxy())
    assert "HTTP 407" in refusal and "mistyped" not in refusal + shown and "me:" not in shown
    assert passed and login not in passed and base64.b64encode(login) not in passed


@pytest.mark.parametrize("value", ["http://me:hush", "https://me:hush@proxy:1", "socks5://me:hush@proxy:1", "me@hush"])
def test_a_faulty_proxy_setting_is_refused_without_showing_it(value, monkeypatch):
    monkeypatch.setenv("TORCHDEC_PROXY", value)
    with pytest.raises(InputError, match="TORCHDEC_PROXY must be") as caught:
        identity_of("127.0.0.1:1,-", 1, "open sesame")
    assert "hush" not in str(caught.value) and caught.value.__context__ is None
