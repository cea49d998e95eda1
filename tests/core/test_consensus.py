import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airmean.core.consensus import CODEBOOK, combine, encode
from airmean.core.metrics import MAX_CURVE_POINTS, curve_rounds, errors_of

states = st.floats(-1, 1)


@given(states)
def test_a_state_is_a_convex_mix_of_the_codewords(state):
    shares = encode(state)
    assert (shares > 0).all()
    assert shares.sum() == pytest.approx(1)
    assert shares @ CODEBOOK == pytest.approx(state, abs=1e-12)


@given(states, states, st.floats(0, 7))
def test_one_sender_is_heard_as_gain_times_difference_at_any_phase(sender, listener, phase):
    symbols = np.sqrt(1e-6 * 2.0 * encode(sender)) * np.exp(1j * phase)
    heard = np.abs(symbols) ** 2 + 1e-9
    combined = combine((heard - 1e-9) / 0.5, listener)
    assert combined == pytest.approx(1e-6 * 2.0 * (sender - listener) / 0.5, abs=1e-18)


def test_ce_counts_a_shared_bias_and_rmse_does_not():
    values = np.array([[1.0, 7.0], [4.0, 4.0]])
    ce, rmse = errors_of(values[..., None], np.zeros(1))
    assert ce == pytest.approx([5, 4]) and rmse == pytest.approx([3, 0])


@pytest.mark.parametrize("rounds", [0, 1, 10_000, 10_001, 9_999_999])
def test_curves_keep_both_ends_and_a_bounded_number_of_rounds(rounds):
    kept = curve_rounds(rounds)
    assert (kept[0], kept[-1]) == (0, rounds)
    assert len(kept) == rounds + 1 if rounds <= 10_000 else len(kept) <= MAX_CURVE_POINTS + 1001
