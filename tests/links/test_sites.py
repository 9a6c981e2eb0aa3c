"""Keys, sites files and the settings of links, as people get them right and wrong."""

import os
import shutil
import stat
import sys
import unicodedata
from pathlib import Path

import pytest

import torchdec
from tests.links.sites import line
from tests.support import ROOT
from torchdec._links import commands, keys
from torchdec._links.identity import identity_of
from torchdec._links.sites import Address, listed_keys, read_sites

STORED = ROOT / "tests/fixtures/sites-format-1"


def run(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [f"torchdec-{name}", *arguments])
    getattr(commands, name)()


def test_the_key_command_prints_the_public_line_alone_and_never_overwrites(monkeypatch, capsys):
    run("key", "leeds", "--address", "[::1]:29600", "--relay", monkeypatch=monkeypatch)
    first, private = capsys.readouterr(), Path("leeds.key").read_text()
    run("key", "leeds", monkeypatch=monkeypatch)
    second = capsys.readouterr()
    name, address, key, role = first.out.split()
    assert (name, address, role) == ("leeds", "[::1]:29600", "relay") and second.out == f"leeds - {key}\n"
    assert stat.S_IMODE(Path("leeds.key").stat().st_mode) == 0o600 and Path("leeds.key").read_text() == private
    assert private.splitlines()[1][-30:] not in "".join([*first, *second])


@pytest.mark.parametrize("arguments", [["../leeds"], ["a b"], ["leeds", "--address", "leeds"]])
def test_a_bad_name_or_address_writes_no_key(arguments, monkeypatch):
    with pytest.raises(SystemExit, match="error: "):
        run("key", *arguments, monkeypatch=monkeypatch)
    assert not list(Path().iterdir()) and not Path("../leeds.key").exists()


def test_a_stored_key_and_sites_file_open():
    shutil.copy(STORED / "site.test-key", "own.key")
    Path("own.key").chmod(0o600)
    directory = identity_of(sites=STORED / "sites.txt", key="own.key").directory
    assert [(site.name, site.address, site.is_relay) for site in directory.sites] == [
        ("leeds", Address("leeds.example.org", 29600), False),
        ("malmö", None, False),
        ("bridge", Address("2001:db8::1", 443), True),
    ]
    assert (directory.own, directory.agents) == (1, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_sites_file_may_come_from_windows_or_a_mail(encoding):
    plain = line("a", "h:1") + line("b", "-")
    Path("plain.txt").write_text(plain)
    untidy = "# the study\n\n  " + plain.replace(" ", "\t\u00a0 ").replace("\n", "  # checked by phone\r\n")
    Path("untidy.txt").write_bytes(untidy.encode(encoding))
    assert read_sites(Path("untidy.txt")) == read_sites(Path("plain.txt"))


UNTIDY = {
    "an en dash": lambda text: text.replace(" - ", " \u2013 "),
    "hyphens that do not break": lambda text: text.replace("-", "\u2011"),
    "decomposed letters": lambda text: unicodedata.normalize("NFD", text),
    "marks that do not show": lambda text: text.replace("key1:", "\u200ekey1:\u200b"),
    "joined files": lambda text: "\ufeff" + text.replace("\n", "\r\n\ufeff"),
    "joined files without last newlines": lambda text: "\ufeff" + text.replace("\n", "\ufeff"),
}


@pytest.mark.parametrize("spoil", UNTIDY.values(), ids=UNTIDY)
def test_what_mail_and_joining_do_to_a_sites_file_changes_no_site_and_shuts_none_out(spoil):
    plain = line("leeds", "st-james:1") + line("malmö", "-") + line("porto", "-")
    Path("plain.txt").write_text(plain, "utf-8")
    Path("untidy.txt").write_text(spoil(plain), "utf-8")
    sites = read_sites(Path("plain.txt"))
    assert read_sites(Path("untidy.txt")) == sites
    assert listed_keys(Path("untidy.txt")) == {site.public_key for site in sites}


def test_no_key_is_written_where_permissions_are_ignored_and_none_is_committed(monkeypatch):
    opening = os.open

    def ignoring_the_mode(*arguments):
        os.fchmod(descriptor := opening(*arguments), 0o777)
        return descriptor

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"ignores permissions, as WSL's /mnt/c"):
        patch.setattr(os, "open", ignoring_the_mode)
        run("key", "leeds", monkeypatch=monkeypatch)
    assert not Path("leeds.key").exists()
    assert "*.key" in (ROOT / ".gitignore").read_text().split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no agent"),
        ("a h:1 {a} relay", "lists no agent"),
        ("a - {a}\nb - {b}", "no site in sites.txt takes calls"),
        ("a h:1 {a}\nA - {b}", "line 2: the name A stands twice"),
        ("a h:1 {a}\nb - {a}", "b has the key of a"),
        ("a h:1 {a}\nb h:1 {b}", "b has the address of a"),
        ("a {a}", "line 1: expected a name"),
        ("a h:1 {a} hub", "perhaps the word relay"),
        ("a h {a}", "must be host:port, got 'h'"),
        ("a h..:1 {a}", "must be host:port"),
        ("a 0.0.0.0:1 {a}", "every interface"),
        ("a h:1 {a}A", "the key is damaged"),
        ("a h:1 key2:AAAA", "a later torchdec"),
        ("b h:1 {b}", "no line of sites.txt has the key in a.key"),
        ("{private}", "holds a private key"),
        ("a h:1 {a} relay\nb - {b}", "relay a is listed as one that holds no data"),
    ],
)
def test_a_bad_sites_file_is_refused_with_its_line(text, message):
    public = {name: line(name, "-").split()[2] for name in "ab"}
    private = Path("a.key").read_text()
    Path("sites.txt").write_text(text.format(private=private, **public))
    with pytest.raises(torchdec.InputError, match=message) as caught:
        torchdec.Network(sites="sites.txt", key="a.key")
    assert private.splitlines()[1] not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "variables", "message"),
    [
        ({"sites": "none.txt", "key": "a.key"}, {}, "cannot read the sites file none.txt"),
        ({"sites": "sites.txt"}, {}, "needs this site's key"),
        ({"sites": "sites.txt", "key": "none.key"}, {}, "cannot read the key none.key"),
        ({"sites": "sites.txt", "key": "sites.txt"}, {}, "not a key that torchdec-key wrote"),
        ({"sites": "sites.txt", "key": "open.key"}, {}, "chmod 600 open.key. Where .* WSL"),
        ({"sites": "sites.txt", "key": "-----BEGIN PRIVATE KEY-----"}, {}, r"must be the path of a file$"),
        ({"sites": "sites.txt", "key": "b.key", "listen": "0.0.0.0:1"}, {}, "takes no calls"),
        ({"sites": "sites.txt", "key": "a.key", "listen": "29600"}, {}, "TORCHDEC_LISTEN.* must be host:port"),
        (
            {"sites": "sites.txt", "key": "a.key"},
            {"PROXY": "http://me:hush@proxy"},
            "TORCHDEC_PROXY must be host:port or",
        ),
        ({}, {"SITES": "sites.txt", "PEERS": "h:1"}, "give one or the other"),
        ({}, {"KEY": "a.key"}, "no sites file"),
        ({"listen": "h:1"}, {}, "but no peers"),
        ({"peers": "-,-", "agent": 0, "secret": "s"}, {}, "none of the peers .* takes calls"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(options, variables, message, monkeypatch):
    Path("sites.txt").write_text(line("a", "h:1") + line("b", "-"))
    Path(shutil.copy("a.key", "open.key")).chmod(0o640)
    for name, value in variables.items():
        monkeypatch.setenv(f"TORCHDEC_{name}", value)
    with pytest.raises(torchdec.InputError, match=message):
        torchdec.Network(**options)


def test_no_key_or_secret_shows_in_what_is_printed():
    identity = identity_of("127.0.0.1:1", 0, "open sesame")
    shown = repr([identity, keys.credentials(identity.directory, identity.private_key)])
    assert "sesame" not in shown and "PRIVATE" not in shown and repr(identity.private_key) not in shown


def test_a_relay_and_a_check_say_what_they_lack(monkeypatch):
    with pytest.raises(SystemExit, match="set TORCHDEC_SITES and TORCHDEC_KEY"):
        run("check", monkeypatch=monkeypatch)
    Path("sites.txt").write_text(line("a", "-"))
    monkeypatch.setenv("TORCHDEC_SITES", "sites.txt")
    monkeypatch.setenv("TORCHDEC_KEY", "a.key")
    with pytest.raises(SystemExit, match="site a is listed as an agent"):
        run("relay", monkeypatch=monkeypatch)
