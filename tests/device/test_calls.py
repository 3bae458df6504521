"""Every public call on the accelerator, with a key and a model's arrays that were put there."""

import doctest

import catalogue
import jax
import pytest
import stand_in
from helpers import KEY

import jaxnest as jn

pytestmark = pytest.mark.long

# These also run on the CPU, and are what `make test-on-gpu` has time for.
COMPARED = [
    *("run", "gradient", "value_at_risk", "stopping_value", "eig", "variance"),
    *("compare", "choose", "update"),
]
# Loops on the host that wait at each step. Any other call may wait 30 times.
WAITS = {
    **dict.fromkeys(["value_at_risk", "exceedance", "expected_shortfall", "stopping_value"], 200),
    **dict.fromkeys(["update", "stopping_bracket"], 80),
}


@pytest.mark.parametrize(
    "estimator",
    [
        pytest.param(x, marks=[pytest.mark.gpu] * (x.__name__ in COMPARED))
        for x in (*catalogue.QUICK, *catalogue.LONG, *catalogue.TRAINED)
    ],
)
def test_a_call_is_right_compiles_once_and_seldom_waits(estimator, monkeypatch):
    def answer(device):
        stand_in.forget_findings()
        monkeypatch.setattr(catalogue, "KEY", jax.device_put(KEY, device))
        return estimator(model)

    model = catalogue.Model().set(3.0, 1.0)
    model.numbers = jax.device_put(model.numbers, stand_in.card())
    monkeypatch.setattr(catalogue, "N", 2**14)
    if not stand_in.is_real():  # a CPU takes seconds over a tile that is small for a GPU
        monkeypatch.setattr("jaxnest._running.chunk_sizes._SMALL_TILES", 2**30)
    with stand_in.accelerator(with_cpu=False), stand_in.observed() as seen:
        found = answer(stand_in.card())
    assert found.reliable
    assert abs(found.mean - found.truth) <= 4.5 * found.stderr < found.unit
    assert not seen.compiled_twice
    assert not seen.with_rounded_products
    assert seen.waits.total() < WAITS.get(estimator.__name__, 30), seen.waits
    if estimator.__name__ in COMPARED:
        with stand_in.accelerator():
            on_cpu = answer(stand_in.host())
        assert on_cpu.mean == pytest.approx(found.mean, abs=0.2 * found.stderr)
        assert on_cpu.stderr == pytest.approx(found.stderr, rel=0.1)


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(jn.diagnose, marks=pytest.mark.optimised),
        *(jn.tune, jn.merge, jn.replicate, jn.design.utility_gradient),
        *(jn.stopping.decide, jn.stopping.stopping_times, jn.means.steady_state),
        *(jn.truncation.dimension, jn.truncation.chain_dimension),
        *(jn.voi.evsi, jn.voi.evsi_curve, jn.voi.single_level, jn.voi.sparse_grid),
    ],
    ids=lambda call: call.__name__,
)
def test_a_call_that_the_catalogue_lacks_prints_what_its_example_shows(call, monkeypatch):
    if not stand_in.is_real():  # a CPU takes minutes over a pilot in a GPU's kernels
        monkeypatch.setattr("jaxnest._running.tuning._PILOT_SECONDS", 0.005)
        monkeypatch.setattr("jaxnest._running.tuning._TRIAL_SECONDS", 0.002)
    (example,), runner = doctest.DocTestFinder().find(call, globs={}), doctest.DocTestRunner()
    with stand_in.accelerator(with_cpu=False), stand_in.observed() as seen:
        failed, attempted = runner.run(example)
    assert attempted > failed == 0
    assert not seen.compiled_twice
