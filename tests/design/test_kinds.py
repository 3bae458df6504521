"""Every call on every kind of model: which pairs are accepted, and that their values are right."""

import kinds
import pytest
from helpers import KEY, assert_estimates
from kinds import CALLS, KINDS, gain

pytestmark = pytest.mark.long
value, gradient, optimize, compare, choose, precision, bracket, ascent, sequential, fit_policy = (
    CALLS.values()
)


def assert_right(result, truth):
    assert result.reliable, result
    assert_estimates(result, truth, 0.04)


def assert_holds(bounds, truth):
    low, high = bounds.interval(0.99999)
    assert truth - 0.3 < low <= truth <= high, bounds


def test_the_manual_says_what_is_supported():
    assert kinds.page_with_fresh_tables() == kinds.PAGE.read_text(), "Run `make support`."


@pytest.mark.parametrize("kind", [x for x in KINDS if x != "no likelihood"])
def test_each_call_is_right(kind):
    """They are in one test, so that they share their pilots and their compiled code."""
    model = KINDS[kind]()
    assert_right(value(model), gain(1))
    assert_right(gradient(model), 0.5)
    best = optimize(model)
    assert best.design > 0.97
    assert_right(best.estimate, gain(best.design))
    assert ascent(model).average > 0.97
    compared = compare(model)
    assert_right(compared.gain, gain(kinds.CANDIDATES))
    assert_estimates(compared.behind, gain(1) - gain(kinds.CANDIDATES), 0.03, truth_error=1e-6)
    choice = choose(model)
    assert choice.design == 1
    assert_right(choice.estimate, gain(1))
    report = precision(model)
    assert abs(report.after - kinds.HALF) < 4.5 * report.after_stderr < 0.1
    assert_holds(bracket(model), gain(1))
    if kind != "field":  # which is too large for particles or a network
        state = sequential(model)
        assert state.reliable
        assert abs(state.std[0] - kinds.HALF) < 0.05
        assert_holds(bounds := fit_policy(model).bracket(KEY, atol=0.2), gain(1))
        assert ("quadrature" in str(bounds)) == (kind == "population")


def test_a_model_without_a_likelihood_has_a_close_lower_bound():
    model = KINDS["no likelihood"]()
    assert_holds(bracket(model), gain(1))
    best = optimize(model)
    assert best.design > 0.95
    assert_estimates(best.estimate, gain(best.design), 0.04)
