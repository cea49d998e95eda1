"""The files under sim/, at sizes that take seconds."""

import pytest

import airmean


@pytest.fixture
def guide(pytestconfig):
    return pytestconfig.rootpath / "sim"


def test_the_papers_file_is_the_default_experiment(guide):
    spelt_out, default = (
        airmean.paper(airmean.load_experiment(file, rounds=50))
        for file in (guide / "paper.toml", None)
    )
    assert spelt_out.claims == default.claims


def test_the_sweep_of_the_bias_runs(guide, cli, tmp_path):
    small = "--vary", "nodes=3,6", "--vary", "seed=0,1", "--rounds", 100
    cli("sweep", guide / "ac_bias.toml", *small, "--out", "bias")
    assert len((tmp_path / "bias/results.csv").read_text().splitlines()) == 1 + 2 * 2 * 2


@pytest.mark.parametrize(
    ("study", "word"),
    [
        ("layouts --count=1 --rounds=30", "`selective`"),
        ("measured LINKS --rounds=30", "| links |"),
        ("prediction LINKS --count=0 --rounds=30", "| all |"),
        ("fit --count=1 --rounds=3 --value-sets=1", "`bench`"),
        ("power-control --count=1", "`alternating`"),
    ],
)
def test_a_study_prints_its_table(guide, python, study, word):
    links = guide.parent / "sdr/links.csv"
    assert word in python(
        guide / "studies.py", *(links if w == "LINKS" else w for w in study.split())
    )


def test_the_air_beats_tdma_once_the_nodes_outnumber_its_turns(guide, python):
    small = "--nodes=4,60", "--bins=100", "--rounds=15", "--runs=2"
    rows = python(guide / "air_against_tdma.py", *small).splitlines()[2:]
    air, wide, narrow = ([float(x.strip(" <%")) for x in row.split("|")[3:5]] for row in rows)
    assert narrow[0] < air[0] and narrow[1] < air[1] < wide[1]


def test_the_benchmark_finds_that_its_baseline_agrees_with_the_engine(guide, python):
    assert "faster than A" in python(guide / "benchmark.py", "--quick", "--only=paper_experiment")
