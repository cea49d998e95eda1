"""Real nodes with sensors, readers and users' rules, in whole runs."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import airmean
from tests.controller.lab import NODES, SIGNAL, assert_whole, converged, rounds_done
from tests.sdr.rig import eventually

pytestmark = pytest.mark.slow

TRACKING = {"rule": "track", "expect": NODES, "range": (0, 40), "values": None}

RULE = """\
import asyncio, ctypes, os, signal, sqlite3, threading, time
import airmean

NOTES = sqlite3.connect(":memory:")
threading.Thread(target=time.sleep, args=[1000]).start()


class Mine(airmean.Mean):
    def __init__(self, deed="pass"):
        self.deed = deed

    def update(self, state, heard, node):
        NOTES.execute("select 1")
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        print("in round", node.round)
        if (node.name, node.round) == ("b", 3):
            exec(self.deed)
        return super().update(state, heard, node)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(RULE)
    return f"{tmp_path}/mine.py:Mine"


def test_nodes_follow_their_stdin_whatever_it_holds_and_whoever_reads_them(lab):
    size, rounds = 200, 70  # A pipe is full after 20 of such lines.
    nodes = {}
    for name in NODES:
        flags = "--controller", lab.address, "--radio", lab.bench.uris[name], "--value", "-"
        command = [sys.executable, "-m", "airmean", "node", "--name", name, *flags, "--follow"]
        with (lab.folder / name).open("w") as out, (lab.folder / f"{name}.log").open("w") as log:
            stdout = out if name == "a" else subprocess.PIPE
            nodes[name] = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=stdout, stderr=log, text=True
            )
        lab.commands.append(nodes[name])

    def tell(name, *numbers):
        for number in numbers:
            print(*[number] * size, file=nodes[name].stdin, flush=True)

    tell("a", 10), tell("b", 20), tell("c", 30)
    nodes["b"].stdout.close()
    at = {10: lambda: tell("a", 25, "oops", 85), 20: nodes["c"].stdin.close}
    results = lab.run(at, listen=lab.address, rounds=rounds, **TRACKING)
    assert [node.wait(60) for node in nodes.values()] == [0, 0, 0]
    for node in nodes.values():
        node.stdin.close(), node.stdout and node.stdout.close()

    record = airmean.load_record(lab.out)
    assert record.readings[[0, -1], :, 0].tolist() == [[10, 20, 30], [25, 20, 30]]
    assert record.values[-1] == pytest.approx(25, abs=0.5)
    assert_whole(lab.out, rounds)
    lines = list(map(json.loads, (lab.folder / "a").read_text().splitlines()))
    assert [line["round"] for line in lines] == list(range(1, rounds + 1))
    assert np.allclose([line["estimate"] for line in lines], record.values[:, 0], rtol=1e-12)
    said = {name: (lab.folder / f"{name}.log").read_text() for name in NODES}
    assert "line 3 has 'oops" in said["a"] and "outside --range 0 40, at 85" in said["a"]
    assert "fell behind" in said["c"] and "Traceback" not in "".join(said.values())
    assert any("node c" in text and "quiet" in text for text in results.warnings)


def test_the_thermostat_switches_at_every_node_when_one_sensor_is_warmed(lab, pytestconfig):
    script, programs = pytestconfig.rootpath / "examples/thermostat.py", []
    for name, thousandths in zip(NODES, (18000, 19000, 20000), strict=True):
        (lab.folder / name).write_text(f"{thousandths}\n")
        arguments = name, lab.address, lab.bench.uris[name], lab.folder / name
        with (lab.folder / f"{name}.txt").open("w") as out:
            programs.append(subprocess.Popen([sys.executable, script, *arguments], stdout=out))
    lab.commands += programs
    flags = "--expect=a,b,c", "--range", 15, 30, "--carrier-hz=915e6", "--out", lab.out
    controller = lab.start("run", "--listen", lab.address, "--forever", *flags)

    def all_say(words):
        return all(words in (lab.folder / f"{name}.txt").read_text() for name in NODES)

    eventually(lambda: all_say("heater on"))
    (lab.folder / "a").write_text("28500\n")
    eventually(lambda: all_say("heater off"))
    controller.send_signal(signal.SIGINT)
    controller.ends(0)
    assert [program.wait(60) for program in programs] == [0, 0, 0]
    assert not lab.bench.transmitting()
    assert_whole(lab.out, rounds_done(lab.out))


def test_a_node_holds_a_vector_and_is_told_when_its_result_is_doubtful(lab):
    values = "10,1", "20 2", "[30, 3]"
    nodes = [lab.node(name, "--value", value) for name, value in zip(NODES, values, strict=True)]
    lab.run(listen=lab.address, expect=NODES, values=None, range=(0, 40), scheme="ac", rounds=1)
    assert airmean.load_record(lab.out).start.values["b"] == (20, 2)
    assert all(node.ends().json["doubtful"] and len(node.json["value"]) == 2 for node in nodes)


def test_a_rule_that_needs_its_thread_prints_and_lingers_runs_on_a_node(lab, mine):
    flags = "--rule", mine, "--set", "deed=print('set')"
    nodes = lab.nodes(*flags)
    airmean.save_experiment(lab.experiment(listen=lab.address), lab.folder / "it.toml")
    lab.start("run", "it.toml", *flags, "--out", lab.out).ends()
    assert converged(airmean.load_results(lab.out)) and "\nset\n" in nodes["b"].ends().said
    for node in nodes.values():
        assert node.ends().json["rounds_done"] == 40 and "in round 40" in node.said


@pytest.mark.parametrize(
    ("deed", "status"), [("time.sleep(1000)", 0), ("ctypes.CDLL(None).system(b'sleep 9')", 1)]
)
def test_a_node_whose_rule_hangs_names_the_line_and_still_exits(lab, mine, deed, status):
    flags = "--rule", mine, "--set", f"deed={deed}"
    nodes = [lab.node(name, *flags) for name in "ab"]
    keys = {"listen": lab.address, "expect": ("a", "b"), "rule_timeout_s": 1, "values": None}
    airmean.save_experiment(lab.experiment(**keys, scheme="dpgd"), lab.folder / "it.toml")
    said = lab.start("run", "it.toml", *flags, "--out", lab.out).ends(1).said
    assert "mine.py, line 17: Mine.update hung" in said and "node b in round 3" in said
    nodes[1].ends(status)
    assert not lab.bench.transmitting()


@pytest.mark.libiio
@pytest.mark.parametrize(
    ("deed", "words"),
    [
        ("os._exit(0)", "node b ended with status 0"),
        ("ctypes.PyDLL(None).sleep(1000)", "node b no longer responded"),
    ],
)
def test_the_controller_silences_the_radio_of_a_node_that_could_not(pluto_lab, mine, deed, words):
    lab = pluto_lab
    radios = {name: lab.bench.uris[name] for name in "ab"}
    keys = {"radio": radios, "wait_s": 3, "values": None, "scheme": "dpgd", "signal": SIGNAL}
    airmean.save_experiment(lab.experiment(**keys), lab.folder / "it.toml")
    run = lab.start("run", "it.toml", "--rule", mine, "--set", f"deed={deed}", "--out", lab.out)
    assert words in run.ends(1).said and rounds_done(lab.out) == 2
    assert lab.bench.is_safe("a") and lab.bench.is_safe("b")


def test_the_controller_names_a_radio_that_it_could_not_silence(lab, mine):
    (lab.folder / "fragile.py").write_text(
        "from airmean.sdr.loopback import LoopbackRadio\n"
        "class Fragile(LoopbackRadio):\n"
        "    @classmethod\n"
        "    def silence_address(cls, uri):\n"
        "        raise OSError('unplugged')\n"
    )
    radios = {name: lab.bench.uris[name] for name in "ab"}
    keys = {"radio": radios, "wait_s": 1, "values": None, "scheme": "dpgd"}
    airmean.save_experiment(lab.experiment(**keys), lab.folder / "it.toml")
    flags = "--rule", mine, "--set", "deed=ctypes.PyDLL(None).sleep(1000)", "--out", lab.out
    said = lab.start("run", "it.toml", "--driver", "fragile.py:Fragile", *flags).ends(1).said
    assert "node b could not be silenced" in said and f"silence {radios['b']}" in said
    assert "node a could not" not in said


def test_nodes_stay_up_through_a_set_and_print_every_round_of_it(lab):
    where = "--controller", lab.address, "--follow"
    nodes = [lab.start("node", "--name", n, "--radio", lab.bench.uris[n], *where) for n in NODES]
    lab.run(listen=lab.address, repeats=2, rounds=3, range=(0, 40), scheme="dpgd")
    for node in nodes:
        lines = node.ends().printed.splitlines()
        assert [json.loads(line)["round"] for line in lines] == [1, 2, 3] * 2
        assert node.said.count("has joined") == 1


def test_follow_and_json_exclude_each_other(lab):
    assert "give either" in lab.node("a", "--follow").ends(2).said
