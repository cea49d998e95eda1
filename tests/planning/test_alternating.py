import numpy as np
import pytest

from airmean import InputError, random_network, read_gains
from airmean.planning.power import direct_search
from airmean.planning.sdp import alternating_minimization
from tests.planning.cases import checked_gap, lopsided


@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_it_ends_at_the_best_constant_weight_whatever_the_scale(scale):
    gain = random_network(seed=5).gain * scale
    rates = np.linalg.eigvalsh(np.diag(gain.sum(axis=1)) - gain)
    powers = alternating_minimization(gain, alpha_max=5, gamma_max=None)
    assert checked_gap(gain, powers) == pytest.approx(
        2 * rates[1] / (rates[1] + rates[-1]), rel=1e-4
    )
    assert "CLARABEL" in powers.method


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cap", [None, 5.0])
def test_the_direct_search_is_never_worse(seed, cap):
    gain = lopsided(seed)
    direct, alternating = (
        checked_gap(gain, method(gain, alpha_max=5, gamma_max=cap), gamma_max=cap)
        for method in (direct_search, alternating_minimization)
    )
    assert direct >= alternating > 0


def test_it_ends_at_the_reference_gap_on_measured_links(measured):
    gain = read_gains(measured / "links" / "strasbourg5.csv").gain
    powers = alternating_minimization(gain, alpha_max=5, gamma_max=None)
    assert checked_gap(gain, powers) == pytest.approx(0.064, abs=0.001)


def test_a_network_too_large_for_it_is_refused_at_once():
    with pytest.raises(InputError, match="--pcss direct"):
        alternating_minimization(random_network(101).gain, alpha_max=5, gamma_max=None)
