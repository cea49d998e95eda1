"""A controller and its nodes in network namespaces of their own, joined by a bad link."""

import os
import subprocess
import time

import msgspec
import pytest

import airmean
from airmean.protocol.curve import load_controller_keys
from tests.controller.lab import NODES, Lab, assert_whole, events, rounds_done
from tests.sdr.rig import eventually

pytestmark = [pytest.mark.netns, pytest.mark.libiio]

ADDRESS = "tcp://192.0.2.1:5557"  # A range kept for examples, which exists only in the namespaces.


class Hosts:
    def __init__(self):
        self.names = [f"airmean-{os.getpid()}-{role}" for role in ("desk", "bench")]
        self.desk, self.bench = (("ip", "netns", "exec", name) for name in self.names)

    def connect(self):
        first, second = self.names
        shell(f"ip link add wire netns {first} type veth peer name wire netns {second}")
        for number, name in enumerate(self.names, 1):
            shell(f"ip -n {name} address add 192.0.2.{number}/24 dev wire")
            shell(f"ip -n {name} link set wire up")
            shell(f"ip -n {name} link set lo up")

    def lose(self, percent):
        """Drop this share of the packets in each direction."""
        rule = f'iifname "wire" numgen random mod 100 <= {percent - 1} counter drop'
        rules = (
            "flush ruleset\ntable inet faults {\nchain arriving {\n"
            f"type filter hook input priority 0\n{rule}\n}}\n}}\n"
        )
        for host in self.desk, self.bench:
            subprocess.run([*host, "nft", "-f", "-"], input=rules, text=True, check=True)

    def packets_lost(self):
        listing = subprocess.check_output([*self.desk, "nft", "list", "ruleset"], text=True)
        return int(listing.partition("packets")[2].split()[0])


def shell(line):
    subprocess.run(line.split(), check=True)


@pytest.fixture
def hosts():
    hosts = Hosts()
    try:
        for name in hosts.names:
            shell(f"ip netns add {name}")
        hosts.connect()
        yield hosts
    finally:
        for name in hosts.names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path, None, ADDRESS)
    yield lab
    lab.close()


def test_a_keyed_run_survives_loss_and_a_partition_and_admits_no_stranger(hosts, lab):
    lab.experiment(loopback=True)  # For its files.
    server = lab.start("virtual-plutos", "--gains", "links.csv", "--json", prefix=hosts.bench)
    eventually(lambda: server.printed.endswith("\n"))
    uris = server.json["radios"]
    lab.start("keys", "keys", "--node", ",".join(NODES)).ends()
    # It knows the controller's public key, and has a key of its own that is not allowed.
    stranger = load_controller_keys(lab.folder / "keys").admit("a")
    (lab.folder / "stranger.key").write_bytes(msgspec.toml.encode(stranger))

    def node(name, keys):
        where = "--controller", ADDRESS, "--radio", uris[name], "--keys", keys
        return lab.start("node", "--name", name, *where, "--json", prefix=hosts.bench)

    hosts.lose(5)
    controller = lab.controller(
        listen=ADDRESS, keys=lab.folder / "keys", prefix=hosts.desk, rounds=10
    )
    assert "not in its allowed.toml" in node("a", "stranger.key").ends(2).said
    nodes = [node(name, "keys") for name in NODES]
    lab.reaches(2)
    assert hosts.packets_lost() > 0

    hosts.lose(100)
    time.sleep(1)
    stalled_at = rounds_done(lab.out)
    time.sleep(7)  # Longer than a node keeps trying one connection.
    assert rounds_done(lab.out) == stalled_at < 10
    assert all("silencing the radio" in each.said for each in nodes)
    hosts.lose(5)

    result = controller.ends().json
    assert result["final_ce"] < 0.05 * result["initial_ce"]
    assert_whole(lab.out, 10)
    assert airmean.load_record(lab.out).dropped["unauthenticated"] >= 1
    assert any("not connected" in text for text in events(lab.out, "waiting"))
