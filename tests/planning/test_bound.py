import pytest

from airmean.planning.power import direct_search
from airmean.planning.sdp import gap_bound
from tests.planning.cases import KNOWN_GAPS, checked_gap, lopsided


@pytest.mark.parametrize("shape", KNOWN_GAPS)
def test_under_a_loose_cap_it_is_the_known_optimum(shape):
    pattern, best = KNOWN_GAPS[shape]
    assert gap_bound(1e-6 * pattern, alpha_max=5, gamma_max=1e7) == pytest.approx(best, rel=1e-5)


def test_under_a_tight_cap_it_is_every_link_at_its_limit():
    pattern, _ = KNOWN_GAPS["complete"]
    assert gap_bound(1e-9 * pattern, alpha_max=5, gamma_max=5) == pytest.approx(7 * 25e-9, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_search_beats_it(seed):
    gain, caps = lopsided(seed), {"alpha_max": 5, "gamma_max": 50}
    assert checked_gap(gain, direct_search(gain, **caps), **caps) <= gap_bound(gain, **caps) < 1
