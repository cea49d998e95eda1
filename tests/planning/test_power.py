import numpy as np
import pytest
from scipy.optimize import approx_fprime

from airmean import read_gains
from airmean.core.mixing import spectral_gap
from airmean.planning import power
from airmean.planning.power import direct_search
from tests.planning.cases import KNOWN_GAPS, checked_gap, lopsided


@pytest.mark.parametrize("shape", KNOWN_GAPS)
def test_it_finds_the_known_optimum_behind_uneven_radios(shape):
    pattern, best = KNOWN_GAPS[shape]
    tx, rx = np.random.default_rng(0).uniform(0.1, 10, (2, len(pattern)))
    gain = 1e-6 * np.outer(rx, tx) * pattern
    powers = direct_search(gain, alpha_max=5, gamma_max=None)
    assert checked_gap(gain, powers) == pytest.approx(best, rel=0.01)
    assert spectral_gap(gain, powers.alpha, powers.gamma) == pytest.approx(
        checked_gap(gain, powers)
    )


@pytest.mark.parametrize(
    ("links", "reference"),
    {
        "strasbourg5": 0.580,
        "powder7": 0.337,
        "basement10": 0.205,
        "strasbourg49": 0.173,
        "lille50": 0.388,
    }.items(),
)
def test_it_reaches_the_reference_gaps_on_measured_links(measured, links, reference):
    gain = read_gains(measured / "links" / f"{links}.csv").gain
    assert checked_gap(gain, direct_search(gain, alpha_max=5, gamma_max=None)) >= 0.95 * reference


@pytest.mark.parametrize("scale", [1e-12, 3.7e-5, 1e6])
@pytest.mark.parametrize("cap", [None, 5.0])
def test_the_scale_of_the_gains_changes_nothing(scale, cap):
    gain, scaled_cap = lopsided(0), cap and cap / scale
    plain = direct_search(gain, alpha_max=5, gamma_max=cap)
    scaled = direct_search(gain * scale, alpha_max=5, gamma_max=scaled_cap)
    assert scaled.alpha == pytest.approx(plain.alpha, rel=1e-6)
    assert checked_gap(gain * scale, scaled, gamma_max=scaled_cap) == pytest.approx(
        checked_gap(gain, plain, gamma_max=cap), rel=1e-6
    )


@pytest.mark.parametrize(("loss", "extra"), [(power._ratio_loss, 0), (power._norm_loss, 1)])
def test_the_gradients_match_finite_differences(loss, extra):
    gain = lopsided(1, nodes=5)
    arguments = (gain / gain.max(), 0.8, 10)
    point = -np.random.default_rng(0).uniform(0, 2, 5 + extra)
    numeric = approx_fprime(point, lambda tried: loss(tried, *arguments)[0], 1e-7)
    assert loss(point, *arguments)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-5)
