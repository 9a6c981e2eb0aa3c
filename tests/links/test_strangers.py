"""Callers that must get nothing, while a run on loopback keeps stepping."""

import contextlib
import os
import random
import resource
import signal
import socket
import ssl
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

import torchdec
from tests.links.sites import Named, line, link_process
from tests.support import train
from tests.survival.crew import Board, Crew
from tests.survival.test_faults import listening, plain, step, tracking
from torchdec._links import frames, keys
from torchdec._links.frames import Frame, Hello, Kind, message
from torchdec._links.identity import identity_of
from torchdec._links.listening import MOST_UNPROVED
from torchdec._links.tls import Trust, issuer_of, subject_of
from torchdec.network.transport import gloo_setup


@contextlib.contextmanager
def undisturbed(crew, live=(0, 1)):
    """The agents step before and after the block, in one and the same group."""
    crew.until_stepping(live)
    groups = crew.log(0).count("ends its group")
    yield
    crew.until_stepping(live)
    assert crew.log(0).count("ends its group") == groups


def two_of_three(kind=Named):
    """The third has been there, so that nobody waits for it to start."""
    crew = kind(3, plain, {"patience": 5}).start()
    with contextlib.ExitStack() as stack:
        stack.enter_context(crew)
        crew.until_stepping([0, 1, 2])
        crew.kill(2)
        stack.pop_all()
    return crew


def call(crew, agent=0):
    return socket.create_connection(("127.0.0.1", crew.ports[agent]), 20)


def everything_from(connection):
    received = b""
    with contextlib.suppress(ConnectionError, ssl.SSLError):
        while data := connection.recv(2**16):
            received += data
    return received


def as_site(crew, directory, credentials):
    """A TLS connection to agent 0, on which this site's hello has been sent."""
    connection = Trust(directory, credentials).client.wrap_socket(call(crew))
    connection.sendall(message(Kind.HELLO, Hello(frames.VERSION, directory.digest(), 7)).packed())
    return connection


def porto():
    identity = identity_of(sites="sites.txt", key="porto.key")
    return identity.directory, keys.credentials(identity.directory, identity.private_key)


def test_an_unlisted_key_and_a_key_under_another_name_are_refused_and_logged():
    with two_of_three() as crew, undisturbed(crew):
        address = f"127.0.0.1:{crew.ports[2]}"
        Path("other.txt").write_text("".join([*crew.lines[:2], line("mallory", address).replace("mallory", "porto")]))
        refusal = crew.start(2, sites="other.txt", key="mallory.key").outcome(2)
        assert "site porto is refused: its key or sites file (TORCHDEC_SITES) differs" in refusal
        crew.until(lambda: "site leeds refused a call from 127.0.0.1: its key is not in the sites file" in crew.log(0))

        malmö = crew.lines[1].split()
        posing = [crew.lines[0], f"x {malmö[1]} {malmö[2]}\n", crew.lines[2].replace("porto", "malmö")]
        Path("other.txt").write_text("".join(posing))
        assert "is refused" in crew.start(2, sites="other.txt").outcome(2)
        crew.until(lambda: "it has the key of site porto under another name" in crew.log(0))


def test_no_site_can_make_a_certificate_that_passes_for_anothers():
    with two_of_three() as crew, undisturbed(crew):
        (directory, honest), own = porto(), Ed25519PrivateKey.generate()
        signer, victim = Ed25519PrivateKey.from_private_bytes(keys.read(Path("porto.key"))), directory.sites[1]
        authority = x509.BasicConstraints(ca=True, path_length=None)
        between = keys._draft(issuer_of(victim), issuer_of(directory.sites[2]), signer.public_key())
        between = between.add_extension(authority, critical=True).sign(signer, None)
        leaf = keys._draft(subject_of(victim), issuer_of(victim), own.public_key()).sign(signer, None)
        for chain in ([leaf], [leaf, between]):
            pem = b"".join(each.public_bytes(Encoding.PEM) for each in chain) + keys._pem_of(own)
            with contextlib.suppress(ConnectionError), as_site(crew, directory, replace(honest, own=pem)) as connection:
                assert everything_from(connection) == b""
        own_issuer = keys._draft(subject_of(victim), issuer_of(directory.sites[2]), own.public_key()).sign(signer, None)
        pem = own_issuer.public_bytes(Encoding.PEM) + keys._pem_of(own)
        with contextlib.suppress(ConnectionError), as_site(crew, directory, replace(honest, own=pem)) as connection:
            assert b"incarnation" not in connection.recv(2**16)
        crew.until(lambda: "it has the key of site porto under another name" in crew.log(0))
        with as_site(crew, directory, honest) as connection:
            assert b"incarnation" in connection.recv(2**16)


def test_taking_a_line_out_shuts_that_site_out_of_a_run_and_of_the_next():
    with Named(3, plain).start() as crew:
        crew.until_stepping([0, 1, 2])
        Path("before.txt").write_text("".join(crew.lines))
        Path("sites.txt").write_text("".join([*crew.lines[:2], "a slip of the pen"]))
        crew.until_at_optimum([0, 1])
        Path("sites.txt").write_text("".join(crew.lines[:2]))
        assert "site leeds shuts site porto out" in crew.log(0)
        crew.kill(0, 1, 2)
        with undisturbed(crew.start(0, 1)):
            assert "site porto is refused" in crew.start(2, sites="before.txt").outcome(2)
            assert "no line of sites.txt has the key in porto.key" in crew.start(2).outcome(2)


def test_http_noise_old_tls_an_earlier_version_and_idle_connections_get_nothing():
    rng, (_, most) = random.Random(0), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2**16), most))
    with two_of_three(Crew) as crew:
        with undisturbed(crew):
            earlier = b"\x00\xce\xf7\x85\x3c"
            for request in (b"GET / HTTP/1.1\r\n\r\n", earlier, *(rng.randbytes(2**k) for k in range(3, 17))):
                with call(crew) as connection, contextlib.suppress(ConnectionError):
                    connection.sendall(request)
                    assert len(everything_from(connection)) <= 7  # an alert at most
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            with context.wrap_socket(call(crew)) as connection:  # without a certificate
                assert connection.version() == "TLSv1.3" and everything_from(connection) == b""
            context.maximum_version = ssl.TLSVersion.TLSv1_2
            with pytest.raises((ssl.SSLError, ConnectionError)), call(crew) as connection:
                context.wrap_socket(connection)
            idle = [crew.enter_context(call(crew)) for _ in range(1000)]
            assert everything_from(idle[0]) == everything_from(idle[-MOST_UNPROVED - 1]) == b""
            assert len(os.listdir(f"/proc/{link_process(crew.processes[0].pid)}/fd")) < MOST_UNPROVED + 20
        assert "it runs an earlier torchdec" in crew.log(0)
        crew.start(2).until_stepping([0, 1, 2])  # a member still gets in
        assert everything_from(idle[-1]) == b""  # after ten seconds


def test_a_member_can_ask_for_ways_from_itself_to_members_only():
    with two_of_three() as crew, undisturbed(crew):
        for path in ([2, 0, 3], [2, 0, -1], [1, 0, 2], [2, 0], [2, 0, 1, 0], [2, 0, "127.0.0.1:22"]):
            with as_site(crew, *porto()) as connection:
                connection.sendall(message(Kind.OPEN, path, 5).packed())
                assert 5 not in [each.flow for each in frames.take_frames(bytearray(everything_from(connection)))]
        with as_site(crew, *porto()) as connection:  # a real way ends at the other's TLS, and nowhere else
            request = Frame(Kind.RECORDS, 5, 0, b"GET / HTTP/1.1\r\n\r\n")
            connection.sendall(message(Kind.OPEN, [2, 0, 1], 5).packed() + request.packed())
            received = bytearray()
            while (Kind.CLOSE, 5) not in [each[:2] for each in frames.take_frames(received)]:
                received += connection.recv(2**16)


def test_a_second_process_of_a_site_does_not_push_the_first_out():
    with Named(2, plain, {"patience": 5}).start() as crew, undisturbed(crew):
        identity = identity_of(sites="sites.txt", key="malmö.key")
        with as_site(crew, identity.directory, keys.credentials(identity.directory, identity.private_key)) as second:
            assert b"another process already runs as site malm" in everything_from(second)


def with_an_intruder(agent):
    """Another process connects to each loopback listener just before gloo does."""
    redirected, board = gloo_setup._redirected, Board()

    def intruding(record, port):
        if not (child := os.fork()):
            with socket.create_connection(("127.0.0.1", port)) as intruder:
                intruder.sendall(bytes(4096))
            os._exit(0)
        os.waitpid(child, 0)
        return redirected(record, port)

    with mock.patch.object(gloo_setup, "_redirected", intruding):
        x, optimizer = tracking(patience=5)
    for _ in range(5):
        step(x, optimizer, board)
    (own,) = listening()
    with pytest.raises(TimeoutError):
        socket.create_connection(own, 0.5)
    held = {os.readlink(each) for each in Path(f"/proc/{link_process(os.getpid())}/fd").iterdir()}
    table = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    ports = [int(row[1][-4:], 16) for row in table if row[3] == "0A" and f"socket:[{row[9]}]" in held]
    return optimizer._method_state.start, ports


def test_no_other_process_gets_in_through_the_loopback_side():
    with Named(2, with_an_intruder).start() as crew:
        assert crew.results() == [((0, None), [port]) for port in crew.ports]


def has_ended(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


def forks_a_worker(agent):
    x, optimizer = tracking()
    Path(f"helper-{agent}").write_text(str(link_process(os.getpid())))
    if not os.fork():
        time.sleep(5)
        os._exit(0)
    while True:
        step(x, optimizer, Board())


def test_the_link_process_has_no_secret_and_ends_with_its_agent_which_does_not_outlive_it_in_silence():
    with Crew(3, forks_a_worker).start() as crew:
        crew.until_stepping([0, 1, 2])
        helpers = [int(Path(f"helper-{agent}").read_text()) for agent in crew.agents]
        assert b"TORCHDEC_SECRET" not in Path(f"/proc/{helpers[0]}/environ").read_bytes()
        assert "libtorch" not in Path(f"/proc/{helpers[0]}/maps").read_text()
        crew.signal(0, signal.SIGKILL)
        crew.until(lambda: has_ended(helpers[0]), seconds=4)
        os.kill(helpers[1], signal.SIGKILL)
        assert "the link process of agent 1 has ended" in crew.outcome(1)


def briefly(agent):
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = torchdec.Gossip(torch.optim.SGD([x], 0.1), torchdec.Network(timeout=4))
    while optimizer.steps < board.last_step:
        x.grad = torch.ones(2)
        optimizer.step()
        board.show(optimizer)


def test_the_last_words_of_a_run_name_the_sites_that_it_began_and_ended_without():
    with Named(3, briefly).start(0, 1) as crew:
        crew.until_stepping([0, 1])
        crew.start(2).until_stepping([0, 1, 2])
        crew.kill(0)
        crew.until_stepping([1, 2])
        crew.end_soon(2000)
        crew.results()
        for agent in (1, 2):
            last = crew.log(agent).splitlines()[-1]
            assert last.startswith("WARNING: this run began without site porto and ended without site leeds.")


def trains(agent, steps, timeout):
    return train("data=breast_cancer l2=0.1 tol=0", f"run-{agent}", steps=steps, timeout=timeout, resume=True)


def test_the_trainer_names_them_too_and_remembers_the_start_when_it_resumes():
    with Named(3, trains, 10, 5).start(0, 1) as crew:
        for result in crew.results():
            assert result["sites"] == ["leeds", "malmö", "porto"]
            assert result["late_sites"] == result["missing_sites"] == ["porto"] and result["late_agents"] == [2]
        for result in crew.start(arguments=(20, 300)).results():
            assert (result["steps"], result["late_sites"], result["missing_sites"]) == (20, ["porto"], [])
        assert crew.log(2).splitlines()[-1].startswith("WARNING: this run began without site porto. ")
