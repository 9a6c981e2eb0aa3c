"""Malformed messages in collectives and state transfers end in an error that names their sender."""

import json
import random
from unittest import mock

import pytest
import torch

from torchdec import NetworkError
from torchdec._links.frames import VERSION
from torchdec.network.membership import setup_log
from torchdec.network.membership.messages import LogEntry, Mismatch, PeerStatus, decode
from torchdec.network.transport.members import Members
from torchdec.network.transport.state_transfer import share_tree

CPU = torch.device("cpu")


class Scripted(Members):
    """Agent 0 of two. Its collectives add, or hand it, what the other is to have sent."""

    def __init__(self, *theirs):
        super().__init__(None, 2, 1.0, place=(0, 2))
        self.theirs = list(theirs)

    def _collective(self, name, tensor, options):
        if (name, tensor.dtype) != ("broadcast", torch.uint8):  # a state's own bytes may be any
            sent = self.theirs.pop(0)
            tensor[-len(sent) :] = sent


def gathered(text):
    return torch.tensor([len(text)]), torch.tensor(list(text), dtype=torch.uint8)


@pytest.mark.parametrize("length", [-5, 2**50])
@pytest.mark.parametrize("call", [lambda members: members.gather(1), lambda members: members.share(None, 1)])
def test_no_room_is_made_for_an_impossible_length(call, length):
    with pytest.raises(NetworkError, match=f"agent 1 announced a message of {length:,} bytes"):
        call(Scripted(torch.tensor([length])))


@pytest.mark.parametrize("text", [b"{", b'"\xff"', b"[" * 500 + b"]" * 500, b"[" * 10**5, b"7", b"[[1]]"], ids=range(6))
def test_settings_that_are_no_shallow_json_object_are_refused(text):
    with pytest.raises(NetworkError, match="agent 1 sent a malformed message"):
        Scripted(*gathered(text)).require_same({"a": 1})


def received_tree(outline, layouts):
    return share_tree(Scripted(*gathered(json.dumps([outline, layouts]).encode()), *gathered(b"null")), None, 1, CPU)


@pytest.mark.parametrize(
    ("outline", "layout"),
    [
        (["tensor"], [[2], [1], "load", True]),
        (["tensor"], [[2], [1], "torch.qint8", True]),
        (["tensor"], [[2**44], [1], "torch.float32", True]),
        (["tensor"], [[-2], [1], "torch.float32", True]),
        (["tensor"], [[2], [2**40], "torch.float32", True]),
        (["tensor"], [[2, 2], [0, 0], "torch.float32", True]),
        (["tensor"], [[0, 2**47, 2**47], [1, 1, 1], "torch.float32", True]),
        (["list", ["tensor"], ["tensor"]], [[2], [1], "torch.float32", True]),
        (["set", 1], [[2], [1], "torch.float32", True]),
        (["dict", ["list", ["list"], 1]], [[2], [1], "torch.float32", True]),
        ([], [[2], [1], "torch.float32", True]),
    ],
)
def test_a_state_with_an_impossible_tensor_or_outline_is_refused(outline, layout):
    assert received_tree(["tensor"], [[[2, 3], [1, 2], "torch.float16", True]]).stride() == (1, 2)
    with pytest.raises(NetworkError, match=r"agent 1 (sent a malformed|announced a) message"):
        received_tree(outline, [layout])


def test_every_layout_that_torch_makes_passes_those_checks():
    rng = random.Random(0)
    for _ in range(200):
        shape = [rng.randrange(4) for _ in range(rng.randrange(5))]
        dtype = rng.choice([torch.bool, torch.bfloat16, torch.int64, torch.complex64])
        tensor = torch.zeros(shape, dtype=dtype).permute(rng.sample(range(len(shape)), len(shape)))
        tensor = rng.choice([tensor, tensor.expand(2, *tensor.shape), tensor[None][..., ::2]])
        root = Scripted()
        with mock.patch.object(root, "gather", side_effect=lambda own: json.loads(json.dumps([own, None]))) as gather:
            share_tree(root, {3: (tensor, "a")}, 0, CPU)
        ((key, (arrived, word)),) = received_tree(*gather.call_args_list[0].args[0]).items()
        assert (key, word, arrived.shape, arrived.dtype) == (3, "a", tensor.shape, dtype)
        assert arrived.stride() == torch.empty_like(tensor).stride()


@pytest.mark.parametrize(
    "entry", [7, ["(2,) torch.float32", ""], ["(2,) torch.float32", "AAAA"], ["(2,) torch.float32", "!"]]
)
def test_a_logged_tensor_must_be_whole(entry):
    like = torch.tensor([1.0, 2.0])
    assert torch.equal(setup_log.decoded(setup_log.encoded(like), torch.zeros(2)), like)
    with pytest.raises(NetworkError, match="the log of the set-up sent a malformed message"):
        setup_log.decoded(entry, like)


def test_a_log_with_a_broken_entry_is_not_taken():
    log = setup_log.SetupLog()
    with pytest.raises(NetworkError, match="malformed"):
        log.extend([LogEntry("a list", "[]"), LogEntry(setup_log.PARTICIPANT, "{")])
    assert not log.entries


@pytest.mark.parametrize(
    "body", [b'{"refusal":"\xff"}', b'{"x":' + b"[" * 30_000, b'{"state":"' + b"x" * 9999 + b'"}'], ids=range(3)
)
def test_an_unreadable_status_is_a_short_mismatch(body):
    found = decode(b"[%d,%s]" % (VERSION, body), PeerStatus)
    assert isinstance(found, Mismatch) and len(found.what) < 300
