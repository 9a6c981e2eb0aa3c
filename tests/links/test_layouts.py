"""Runs behind firewalls, NAT and a proxy, in network namespaces, against plain gloo on an open network."""

import ctypes
import functools
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.optim import SGD, Adam

import torchdec
from benchmarks._namespaces import PORT
from tests.links.sites import NAMES, Abroad, capture, command, line, needs_namespaces
from tests.support import finish, spawn, train, weights
from tests.survival.crew import SECRET, Board
from tests.survival.test_faults import plain

pytestmark = needs_namespaces

LAYOUTS = {"one_port": 3, "hub": 3, "relay": 3, "ring": 6, "nat": 3, "proxy": 3}
COLUMN, WEIGHT = "serum_creatinine", torch.tensor([0.123, -4.56, 7.89, 1e-3]).repeat(4)


def script(agent):
    """The first layer starts as WEIGHT on agent 0, which sends it to the others."""
    network, found = torchdec.Network("ring", patience=10), []
    for wrapper in (torchdec.GradientTracking, torchdec.LowRank):
        torch.manual_seed(agent)
        model = torch.nn.Sequential(torch.nn.Linear(16, 40), torch.nn.Tanh(), torch.nn.Linear(40, 500))
        model[0].weight.data[:] = WEIGHT * (agent + 1)
        optimizer = wrapper(Adam(model.parameters(), 0.01), network)
        for _ in range(12):
            optimizer.zero_grad()
            model(torch.randn(8, 16)).sin().sum().backward()
            optimizer.step()
        found.append(torch.nn.utils.parameters_to_vector(model.parameters()).detach())
    return torch.stack(found)


def trainer(agent):
    os.environ["LOCAL_RANK"] = "0"  # each is a host, with a folder of its own
    rng, out = np.random.default_rng(agent), tempfile.mkdtemp(dir=".")
    rows = np.column_stack([rng.normal(size=(30, 2)) + agent, rng.integers(2, size=30)])
    np.savetxt(f"{out}.csv", rows, delimiter=",", header=f"{COLUMN},age,outcome", comments="")
    settings = f"data=file data.path={out}.csv partition=local l2=0.1 topology=ring algorithm=mudag"
    result = train(settings, out, steps=15, patience=10)
    assert COLUMN in result["columns"] and result["missing_agents"] == result["late_agents"] == []
    return weights(out)["weight"], result["sites"]


@functools.cache
def on_an_open_network(function, agents):
    return spawn(agents, function)


def secrets_in(data):
    telling = WEIGHT.numpy().tobytes(), COLUMN.encode(), SECRET.encode(), b"incarnation", b"leeds"
    return [each for each in telling if each in data]


@pytest.mark.parametrize("function", [script, trainer])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_iterates_are_those_of_an_open_network_and_the_wire_shows_nothing(layout, function):
    expected = on_an_open_network(function, LAYOUTS[layout])
    with Abroad(layout, LAYOUTS[layout], function) as crew, capture(crew.hosts) as packets:
        found = crew.start().results()
        assert not any("WARNING" in crew.log(agent) or "lost" in crew.log(agent) for agent in crew.agents)
        assert layout != "proxy" or crew.mock_proxy.asked == {("CONNECT", f"hub.invalid:{PORT}")}
    if function is trainer:
        assert {str(sites) for _, sites in found} == {str(NAMES[:3] if layout == "relay" else None)}
        found, expected = ([weight for weight, _ in each] for each in (found, expected))
    assert all(torch.equal(ours, theirs) for ours, theirs in zip(found, expected, strict=True))
    assert len(packets) > 100 and not secrets_in(wire := b"".join(packets))
    assert found[0].numpy().tobytes()[:8] not in wire  # which the trainer's last mean has sent
    ports = ({int.from_bytes(each[k : k + 2], "big") for k in (20, 22)} for each in packets if each[9] == 6)
    assert all(pair & {PORT, 443, 3128} for pair in ports)


TELLTALE = """
import sys
from torchdec._links import commands, relaying
take, file = relaying.Relay.take, open("relayed", "wb", buffering=0)
relaying.Relay.take = lambda self, link, frame: (file.write(frame.payload), take(self, link, frame))
commands.relay()
print([name for name in ("torch", "numpy") if name in sys.modules])
"""


def both(agent):
    torchdec.Network(patience=10).session.agree("names", lambda members: members.gather(COLUMN))
    return script(agent)


def test_a_relay_imports_no_torch_and_cannot_read_what_it_passes_on():
    with Abroad("relay", 2, both) as crew:
        crew.relay_process.kill()
        relay = crew.run(crew.spare, [sys.executable, "-c", TELLTALE])
        crew.start().results()
        relay.terminate()
        code, output = finish(relay)
    assert code == 0 and "site leeds is linked" in output and output.endswith("[]\n")
    relayed = Path("relayed").read_bytes()
    assert len(relayed) > 24 * 4 * 21_000 and not secrets_in(relayed)  # two vectors each way at each step


def in_the_clear(agent):
    del os.environ["TORCHDEC_PEERS"], os.environ["TORCHDEC_AGENT"]
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.distributed.init_process_group("gloo", f"tcp://10.77.0.1:{PORT}", rank=agent, world_size=2)
    script(agent)
    torch.distributed.barrier()


def test_the_capture_does_show_the_weights_of_plain_gloo():
    with Abroad("open", 2, in_the_clear) as crew, capture(crew.hosts) as packets:
        crew.start().results()
    assert secrets_in(b"".join(packets)) == [WEIGHT.numpy().tobytes()]


def sends_much(agent):
    x, board = torch.zeros(200_000, requires_grad=True), Board()
    optimizer = torchdec.Gossip(SGD([x], 0.1), torchdec.Network("ring", patience=10))
    for _ in range(25):
        x.grad = torch.ones_like(x)
        optimizer.step()
        board.show(optimizer)
        board.hold_at(optimizer.steps)


def test_on_a_ring_each_message_crosses_one_of_its_links_once():
    with Abroad("ring", 6, sends_much).hold_at(2).start() as crew:
        crew.until(lambda: all(crew.board.steps(agent) == 2 for agent in crew.agents))
        with capture(crew.hosts) as packets:
            crew.hold_at(22).until(lambda: all(crew.board.steps(agent) == 22 for agent in crew.agents))
            crew.hold_at(None).results()
    sent = Counter()
    for packet in packets:
        sent[packet[15] - 1, packet[19] - 1] += len(packet)
    own = [sent.pop((a, (a + hop) % 6)) for a in range(6) for hop in (1, -1)]
    # TLS, the frames and TCP add under 1%, and heartbeats some 10 kB a second. One more message is 4%.
    assert all(1 < count / (23 * 800_000) < 1.04 for count in own), own
    assert all(packet[33] == 2 for packet in packets if (packet[15] - 1, packet[19] - 1) in sent)  # dropped SYNs


@pytest.mark.parametrize("layout", ["ring", "relay"])
def test_the_rest_go_on_without_one_that_relays_and_take_it_back(layout):
    with Abroad(layout, 4, plain).start() as crew:
        crew.until_stepping([0, 1, 2, 3])
        crew.kill(1)
        crew.until_at_optimum([0, 2, 3])
        if layout == "relay":
            assert "site malmö lost; live: sites leeds, porto, turin" in crew.log(0)
            crew.relay_process.kill()
            crew.until(lambda: "site leeds waits" in crew.log(0))
            assert "relay bridge: the port is closed" in crew.log(0)
            crew.run(crew.spare, command("relay"))
        crew.start(1).until_at_optimum([0, 1, 2, 3])


def test_of_two_relays_either_may_fail_and_the_group_stays():
    with Abroad("relay", 3, plain, {"patience": 4}) as crew:  # the third host is the other relay
        crew.relay_process.kill()
        lines = Path("sites.txt").read_text().splitlines(keepends=True)[:3]
        Path("sites.txt").write_text("".join([*lines, line(NAMES[2], crew.addresses[2], is_relay=True)]))
        crew.hosts.nft(2, "flush ruleset")
        relays = {host: crew.run(host, command("relay")) for host in (2, 3)}
        crew.start(0, 1).until_stepping([0, 1])
        groups = crew.log(0).count("live:")
        for host in (2, 3):
            staying, told = relays[5 - host], ""
            while not all(f"site {name} is linked" in told for name in NAMES[:2]):
                told += staying.stdout.readline()
                assert staying.poll() is None
            crew.until_stepping([0, 1], 20)
            relays[host].kill()
            crew.until_stepping([0, 1], 50)
            relays[host] = crew.run(host, command("relay"))
        assert crew.log(0).count("live:") == groups


def bytes_from(packets, source, goal):
    return sum(len(packet) for packet in list(packets) if (packet[15] - 1, packet[19] - 1) == (source, goal))


def test_a_lost_link_is_gone_round_without_a_new_group_and_used_again_once_it_is_back():
    with Abroad("one_port", 3, plain, {"patience": 4}).start() as crew:
        crew.until_stepping([0, 1, 2])
        groups = crew.log(0).count("live:")
        crew.hosts.part(1, 2)
        crew.until_stepping([0, 1, 2], 100)
        time.sleep(2.5)  # by when the link has been closed
        crew.until_stepping([0, 1, 2], 20)
        crew.hosts.mend(1, 2)
        with capture(crew.hosts) as packets:
            crew.until(lambda: bytes_from(packets, 1, 2) > 50_000)
            crew.end_soon(100)
            crew.results()
        assert crew.log(0).count("live:") == groups


def test_an_address_that_vanishes_or_changes_costs_only_that_agents_absence():
    with Abroad("hub", 3, plain).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.hosts.readdress(2, None)
        crew.until_stepping([0, 1])
        crew.hosts.readdress(2, "10.77.0.4")
        crew.hosts.nft(0, "flush ruleset")
        crew.hosts.readdress(crew.spare, None)
        crew.until_stepping([0, 1, 2])
        crew.hosts.readdress(0, None)  # the one that listens
        crew.until(lambda: "agent 1 waits" in crew.log(1))
        crew.hosts.readdress(0, crew.hosts.address(0))
        crew.until_at_optimum([0, 1, 2])


def with_names(agent):
    """Each host has an /etc/hosts of its own."""
    libc = ctypes.CDLL(None)
    private, bind = 1 << 18 | 1 << 14, 1 << 12
    assert libc.unshare(0x20000) == 0 and libc.mount(None, b"/", None, private, None) == 0
    assert libc.mount(f"hosts-{agent}".encode(), b"/etc/hosts", None, bind, None) == 0
    return plain(agent)


def test_names_that_lead_to_loopback_come_late_or_move_and_ipv6_beside_ipv4():
    def resolve(**addresses):
        for agent in range(3):
            own = {"debian": "127.0.1.1"} if agent == 0 else {}
            Path(f"hosts-{agent}").write_text("".join(f"{ip} {name}\n" for name, ip in (addresses | own).items()))

    with Abroad("open", 3, with_names) as crew:
        for host in (0, 1, 2):
            finish(crew.run(host, f"ip address add fd77::{host + 1}/64 dev eth0 nodad".split()))
        crew.addresses = [f"debian:{PORT}", f"pod:{PORT}", "-"]
        crew.hosts.admit(0, 2)  # so agent 1 has to be called
        resolve(debian="10.77.0.1")
        crew.start().until(lambda: "cannot listen on pod:29600 for now" in crew.log(1))
        resolve(debian="10.77.0.1", pod="10.77.0.2")
        crew.until_stepping([0, 1, 2])
        assert "listens on every interface, since its name debian resolves to loopback" in crew.log(0)
        crew.hosts.readdress(1, None)
        crew.until_stepping([0, 2])
        resolve(debian="10.77.0.1", pod="fd77::2")
        crew.until_at_optimum([0, 1, 2])


def ends_early(agent):
    network = torchdec.Network("pairs", min_agents=2, patience=1.0)
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = torchdec.Gossip(SGD([x], 0.1), network)
    while optimizer.steps < (board.last_step if agent else 5):
        x.grad = torch.ones(2)
        optimizer.step()
        board.show(optimizer)


def test_a_site_that_has_finished_stays_for_as_long_as_the_others_talk_through_it():
    with Abroad("hub", 3, ends_early).start() as crew:
        crew.until(lambda: "agent 0 has finished, and stays" in crew.log(0))
        crew.until_stepping([1, 2])
        crew.end_soon()
        crew.results()


def test_an_address_of_another_host_is_refused_with_the_way_out():
    with Abroad("open", 2, plain) as crew:
        refusal = crew.start(0, agent="1").outcome(0)
    assert "agent 1 cannot listen on 10.77.0.2:29600" in refusal and "TORCHDEC_LISTEN=0.0.0.0:29600" in refusal


def under_torchrun(agent):
    del os.environ["TORCHDEC_PEERS"], os.environ["TORCHDEC_AGENT"]
    os.environ.update(RANK=str(agent), WORLD_SIZE="3", LOCAL_WORLD_SIZE="1", GLOO_SOCKET_IFNAME="eth0")
    os.environ.update(MASTER_ADDR="10.77.0.1", MASTER_PORT=str(PORT))
    return float(torchdec.Network(timeout=6).average(torch.tensor(float(agent))))


def test_torchrun_names_whom_it_cannot_reach_and_works_where_it_can():
    with Abroad("open", 3, under_torchrun) as crew:
        assert crew.start().results() == [1.0] * 3
        crew.hosts.part(1, 2)
        refusals = [crew.outcome(agent) for agent in crew.start().agents]
    assert all("process 2 cannot reach process 1 at 10.77.0.2:" in each and "sites.md" in each for each in refusals)


def test_the_check_shows_ways_and_rates():
    with Abroad("hub", 3, plain) as crew:
        crew.hosts.limit("40mbit")
        checks = [crew.run(host, command("check")) for host in crew.agents]
        (_, hub), (_, spoke), _ = results = [finish(each, 60) for each in checks]
    assert all(code == 0 and output.endswith("A run can start.\n") for code, output in results), results
    rows = {line[:7]: line.split() for line in spoke.splitlines() if line.endswith("Mbit/s")}
    assert rows["agent 0"][2] == "direct" and rows["agent 2"][2:5] == ["through", "agent", "0"]
    assert all(float(row[-2]) < 60 for row in rows.values())  # a burst may be 256 kB ahead of the limit
    assert "direct, on its call" in hub and "\n\nagent 1 can call agent 0\nagent 2 can call agent 0\n" in hub


def test_the_check_names_each_cause_and_fails():
    with Abroad("open", 6, plain) as crew:
        crew.hosts.admit(1)
        later = "from torchdec._links import commands; commands.Check.version = 99; commands.check()"
        crew.run(3, command("check", "--wait", "1"), TORCHDEC_SECRET="another")
        crew.run(4, [sys.executable, "-c", later])
        Path("hosts").write_text("127.0.1.1 debian\n")
        crew.addresses[5] = f"debian:{PORT}"
        mounting = ["sh", "-c", 'mount --bind hosts /etc/hosts && exec "$@"', "sh"]
        code, output = finish(crew.run(0, [*mounting, *command("check", "--wait", "4")]), 60)
    causes = ["firewall drops calls", "the port is closed", "another secret", "(protocol 3 here, 99 there)", "loopback"]
    for agent, cause in enumerate(causes, start=1):
        assert any(line.startswith(f"error: agent {agent} ") and cause in line for line in output.splitlines()), output
    assert code == 1 and "A run would lack agent 1, agent 2" in output
