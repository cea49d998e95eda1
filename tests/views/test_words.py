import pytest

from airmean.experiment.results import NodeResult
from airmean.views.verdict import node_verdict
from airmean.views.words import value


@pytest.mark.parametrize(
    ("number", "error"),
    [(915000030.12, 0.04), (1700000000027.3, 2), (3.14159e-12, 2e-16), (6.02214e23, 3e19), (0, 1)],
)
def test_a_value_shows_its_digits_down_to_its_error(number, error):
    assert abs(float(value(number, error)) - number) < error / 10


def test_a_node_gives_all_its_digits_and_claims_only_what_it_knows():
    assert "mean at 915000030.04." in node_verdict("a", NodeResult(9, 915000030.04, None))
    assert "mean" not in node_verdict("a", NodeResult(9, 1.5, None, is_mean=False))
    assert "no result" in node_verdict("a", NodeResult(9, None, "it was interrupted"))
