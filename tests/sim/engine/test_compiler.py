"""The cache of compiled code, in real processes."""

import os

import pytest

SCRIPT = """
from airmean.system.compiler import entry_point

def double(x):
    return 2 * x

double = entry_point(double)
print(double(21), sum(double.stats.cache_hits.values()))
"""


def flip_the_middle(data):
    middle = len(data) // 2
    return (
        data[:middle]
        + bytes(byte ^ 0x55 for byte in data[middle : middle + 8])
        + data[middle + 8 :]
    )


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: b""), ("nbc", lambda data: b""), ("nbc", flip_the_middle)],
    ids=["empty index", "empty code", "altered code"],
)
def test_a_damaged_cache_is_compiled_anew_and_mended(python, tmp_path, suffix, damage):
    script, cache = tmp_path / "script.py", tmp_path / "cache"
    script.write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    assert python(script, env=environment) == "42 0\n"
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert python(script, env=environment) == "42 0\n"
    assert python(script, env=environment) == "42 1\n"


def test_a_constant_from_another_file_is_not_kept_in_the_cache(python, tmp_path):
    (tmp_path / "library").mkdir()
    script = tmp_path / "script.py"
    script.write_text("from library.numbers import FACTOR\n" + SCRIPT.replace("2 *", "FACTOR *"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for factor, printed in ("2", "42 0\n"), ("2", "42 1\n"), ("3 ", "63 0\n"):
        (tmp_path / "library/numbers.py").write_text(f"FACTOR = {factor}\n")
        assert python(script, env=environment) == printed
