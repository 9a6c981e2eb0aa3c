"""Routes, streams and what is parsed before a caller has proved itself, without processes."""

import asyncio
import contextlib
import itertools
import random
import socket
from dataclasses import replace
from unittest import mock

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.links.sites import proxy
from torchdec._links import calling, keys, streams
from torchdec._links.channels import Link
from torchdec._links.frames import Advert, Frame, Heartbeat, Kind, take_frames
from torchdec._links.identity import identity_of
from torchdec._links.peer import Peer
from torchdec._links.router import Router
from torchdec._links.routes import GOOD, STALE, Routes
from torchdec._links.sites import Address
from torchdec._links.tls import Failure

seeded = settings(max_examples=100, deadline=None, derandomize=True)


@seeded
@given(st.integers(2, 9), st.floats(0.2, 1), st.randoms(use_true_random=False))
def test_ways_are_the_shortest_over_links_that_both_ends_list(sites, p, rng):
    listed = {
        a: {b: rng.choice([GOOD, GOOD, STALE]) for b in range(sites) if b != a and rng.random() < p}
        for a in range(sites)
    }
    listed[0] = {b: cost for b, cost in listed[0].items() if 0 in listed[b]}
    graph, routes = nx.empty_graph(sites), Routes(0, 2.0)
    graph.add_weighted_edges_from(
        (a, b, max(c, listed[b][a])) for a in listed for b, c in listed[a].items() if a in listed[b]
    )
    routes.describe(Advert(0, 0, listed[0], [], 2.0, False))
    for site in range(1, sites):
        assert routes.learn(Advert(site, 5, listed[site], [], 2.0, False))
        assert not routes.learn(Advert(site, 4, {}, [], 2.0, False))
    routes.find_paths()
    found = {site: nx.path_weight(graph, list(path), "weight") for site, path in routes.paths.items()}
    assert {0: 0} | found == nx.single_source_dijkstra_path_length(graph, 0)


def test_a_restarted_site_overtakes_its_earlier_adverts():
    routes = Routes(0, 2.0)
    routes.learn(Advert(0, 90, {1: GOOD}, [], 2.0, False))
    assert routes.describe(Advert(0, 0, {}, [], 2.0, False)).serial == 91
    assert routes.describe(Advert(0, 0, {}, [], 2.0, False)) is None


@seeded
@given(st.randoms(use_true_random=True))
def test_a_stream_arrives_whole_and_in_order_however_often_its_way_changes(rng):
    """A way that was given up may lose the rest of its frames, or deliver them late."""
    ways, received, data = [[[]], [[]]], bytearray(), rng.randbytes(2000)
    ends = [streams.Stream(1, lambda frame, k=k: ways[k][-1].append(frame), received.extend) for k in (0, 1)]
    with mock.patch.multiple(streams, PIECE_BYTES=16, WINDOW_BYTES=128, _BYTES_TO_ACKNOWLEDGE=32):
        for start in range(0, len(data), 50):
            ends[0].write(data[start : start + 50])
        for turn in itertools.takewhile(lambda _: not ends[0].is_flushed, range(20_000)):
            k = rng.randrange(2)
            if turn < 500 and rng.random() < 0.1:
                del ways[k][-1][rng.randint(0, 10) :]
                ways[k].append([])
                ends[k].resend()
            if way := rng.choice([ways[k][-1], rng.choice(ways[k])]):
                ends[1 - k].take(way.pop(0))
            ends[1].acknowledge()
            assert ends[0]._sent - len(received) < 128 + 16
    assert received == data and ends[0].is_flushed


class Wire:
    """As much of a transport as a link uses."""

    def __init__(self):
        self.sent, self.is_closed = [], False
        self.write, self.is_closing = self.sent.append, lambda: self.is_closed
        self.set_write_buffer_limits = lambda *_: None

    def get_extra_info(self, name):
        return mock.Mock() if name == "socket" else ("127.0.0.1", 1)

    def abort(self):
        self.is_closed = True


class Quiet(Router):
    def note(self, text, is_warning):
        pass


def two_routers():
    identity = identity_of("127.0.0.1:1,127.0.0.1:2", 0, "open sesame")
    directories = [replace(identity.directory, own=own) for own in (0, 1)]
    return [Quiet(each, keys.credentials(each, identity.private_key), 7, 2.0) for each in directories]


def talk(routers, alter=lambda side, flight, data: data):
    """A caller and a callee, once they have nothing more to say."""
    links, wires = [Link(routers[0], 1), Link(routers[1])], [Wire(), Wire()]
    for link, wire in zip(links, wires, strict=True):
        link.connection_made(wire)
    for flight, side in itertools.product(range(4), (0, 1)):
        data, wires[side].sent[:] = b"".join(wires[side].sent), []
        if data := data and alter(side, flight, data):
            links[1 - side].data_received(data)
    return links, wires


def mutated(rng, data):
    at, kind = rng.randrange(len(data)), rng.randrange(5)
    change = [bytes([data[at] ^ 1 << rng.randrange(8)]), b"", rng.randbytes(rng.randint(2, 40)), b"\xff" * 3][kind % 4]
    return rng.randbytes(rng.randint(1, 40_000)) if kind == 4 else data[:at] + change + data[at + 1 :]


def test_a_fuzzed_handshake_raises_nothing_and_lets_nobody_in():
    async def fuzz():
        routers, rng, admitted = two_routers(), random.Random(0), 0
        for attempt in range(600):
            target = rng.choice([(0, 0), (1, 0), (0, 1)]) if attempt else None

            def alter(side, flight, data, target=target):
                # No hash covers a record's header or the compatibility message, and the first may be ignored.
                return data[:3] + mutated(rng, data[3:]) if (side, flight) == target else data

            links, _ = talk(routers, alter)
            admitted += all(link.incarnation and not link.failure for link in links)
            assert attempt or admitted
            for link in links:
                link.close(Failure("done"))
        return admitted

    # Of some 2,000 bytes, only the versions in five record headers can change unnoticed.
    assert asyncio.run(fuzz()) < 10


def test_a_handshake_that_never_ends_is_cut_off_at_16_kb():
    async def drip():
        link, wire = Link(two_routers()[1]), Wire()
        link.connection_made(wire)
        link.data_received(b"\x16\x03\x01\x00\x04\x01\x01\xff\xff")  # a client's hello of 128 kB begins
        for count in range(100):
            if wire.is_closed:
                return count, link.failure.text
            link.data_received(b"\x16\x03\x01\x04\x00" + bytes(1024))

    assert asyncio.run(drip()) == (16, "it sent too much before proving itself")


def test_fuzzed_frames_from_a_member_close_its_link_at_worst():
    async def fuzz():
        routers, rng, closed = two_routers(), random.Random(1), 0
        advert = b"\x86\xa4site\x00\xa6serial\x05\xa5costs\x81\x01\x01\xa6called\x90\xa8patience\x02\xabis_checking\xc2"
        for _ in range(600):
            links, wires = talk(routers)
            payload = mutated(rng, rng.choice([advert, b"\x93\x00\x01\x02"]))[:200]
            links[0].send(Frame(rng.choice([*Kind, Kind.ADVERT, Kind.OPEN, 99]), rng.randrange(3), 0, payload))
            links[1].data_received(b"".join(wires[0].sent))
            routers[1]._update()
            closed += bool(links[1].failure)
            for link in links:
                link.close(Failure("done"))
        return closed

    assert 100 < asyncio.run(fuzz()) < 500


def test_a_heartbeat_for_an_earlier_incarnation_acknowledges_nothing():
    peer = Peer(7, lambda content: None)
    peer.take_heartbeat(Heartbeat(1, seen=500, recipient=6))
    peer.take_heartbeat(Heartbeat(1, seen=2, recipient=7))
    assert peer.seen == 2


def test_calls_grow_rarer_only_while_there_is_another_way():
    def calls_in(seconds):
        made = 0
        for tick in itertools.islice(ticks, 10 * seconds):
            with mock.patch("time.monotonic", return_value=tick / 10), mock.patch("asyncio.create_task"):
                router._call_if_due(1, tick / 10)
                if 1 in router._calls:
                    made += 1
                    router._end_call(1, Failure("the port is closed"))
        return made

    router, ticks = two_routers()[0], itertools.count()
    router._call = lambda site: None
    assert calls_in(60) >= 60 / 0.5  # the site is down
    router.routes.paths = {1: (0, 2, 1)}  # and has come back by way of another
    assert calls_in(2) >= 2
    assert calls_in(80) < 80 / 4


def test_flows_take_turns_on_a_full_link():
    async def order():
        (caller, callee), (wire, _) = talk(two_routers())
        caller.pause_writing()
        for frame in [*[Frame(Kind.DATA, 5)] * 3, Frame(Kind.HEARTBEAT), Frame(Kind.DATA, 6), Frame(Kind.DATA, 7)]:
            caller.send(frame)
        caller.discard(7)
        caller.resume_writing()
        callee._tls.feed(b"".join(wire.sent))
        return [frame.flow for frame in take_frames(bytearray().join(iter(callee._tls.decrypt, b"")))]

    assert asyncio.run(order()) == [5, 0, 6, 5, 5]


def test_a_fuzzed_answer_of_a_proxy_passes_only_as_a_success():
    rng, passed = random.Random(0), []
    for _ in range(3000):
        answer = mutated(rng, rng.choice([b"HTTP/1.1 200 OK\r\n\r\n", b"HTTP/1.0 407 Who\r\nA: b\r\n\r\n"]))
        with contextlib.suppress(Failure):
            calling.check_proxy_answer(answer)
            passed.append(answer)
    assert passed and all(answer[:10] in (b"HTTP/1.1 2", b"HTTP/1.0 2") for answer in passed)


def test_a_proxy_that_refuses_or_talks_for_ever_is_named():
    goal = Address("site.invalid", 1)
    with proxy(("127.0.0.1", 0), {}) as server, pytest.raises(Failure, match="HTTP 403; it may allow port 443 only"):
        asyncio.run(calling.call(goal, Address(*server.server_address)))

    async def flooded():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            server = await asyncio.start_server(lambda _, writer: writer.write(b"HTTP/1.1 200 " * 9999), sock=listener)
            async with server:
                await calling.call(goal, Address(*listener.getsockname()))

    with pytest.raises(Failure, match="does not answer as an HTTP proxy does"):
        asyncio.run(flooded())
