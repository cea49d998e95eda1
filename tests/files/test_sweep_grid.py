import pytest

from airmean.errors import InputError
from airmean.files.experiment_file import load_experiment
from airmean.files.sweep.grid import make_grid


def grid_of(vary, **keys):
    return make_grid(load_experiment(vary=vary, **keys))


def test_the_last_key_changes_fastest_and_text_becomes_numbers():
    grid = grid_of({"nodes": ["3", " 4"], "noise-dbm": ["-90", "-1e2"]}, rounds=7)
    assert len(grid) == 4
    assert [tuple(each.values()) for each in grid.settings()] == [
        (3, -90),
        (3, -100),
        (4, -90),
        (4, -100),
    ]
    last = grid.point(list(grid.settings())[-1])
    assert (last.nodes, last.noise_dbm, last.rounds, last.vary) == (4, -100, 7, {})


@pytest.mark.parametrize(
    ("key", "given", "shown", "read", "expected"),
    [
        ("gamma_max", ["5", "None"], [5, "none"], lambda e: e.gamma_max, [5, None]),
        ("range", ["-1:1", [0, 2.5]], ["-1:1", "0:2.5"], lambda e: e.range, [(-1, 1), (0, 2.5)]),
        ("scheme", ["ac", "dpgd"], ["ac", "dpgd"], lambda e: e.scheme, [("ac",), ("dpgd",)]),
        ("bench.overlap", ["0", 0.1], [0, 0.1], lambda e: e.bench.overlap, [0, 0.1]),
        ("noise_offset_db.a-b", ["3"], [3], lambda e: e.noise_offset_db, [{"a-b": 3}]),
        ("common_nodes", ["true", False], [True, False], lambda e: e.common_nodes, [True, False]),
    ],
)
def test_every_kind_of_key(key, given, shown, read, expected):
    grid = grid_of({key: given})
    assert grid.axes == {key: shown}
    assert [read(grid.point(each)) for each in grid.settings()] == expected
    assert make_grid(grid.experiment) == grid


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "needs a key to vary"),
        ({"noise": ["-90"]}, "did you mean 'noise_dbm'"),
        ({"nodes": ["5", "many"]}, "nodes is 'many'"),
        ({"nodes": ["5", "5000"]}, "2 to 2,000"),
        ({"nodes": ["5", ""]}, "nodes is ''"),
        ({"nodes": []}, "has no values"),
        ({"noise_dbm": ["-90", "-90.0"]}, "-90 twice"),
        ({"noise_dbm": ["-90"], "noise-dbm": ["-80"]}, "noise_dbm twice"),
        ({"carrier_hz": ["1e9"]}, "no effect on a simulation"),
        ({"bench": ["1"]}, "is a table"),
        ({"scheme": [["ac", "dpgd"]]}, "one name"),
        ({"nodes": ["5"], "gains": ["a.csv"]}, "choose one"),
        ({key: list(range(2, 102)) for key in ("seed", "nodes", "rounds")}, "1,000,000 points"),
    ],
)
def test_bad_grids(vary, message):
    with pytest.raises(InputError, match=message):
        grid_of(vary)
