"""What must hold for every public estimator, whatever its units and whatever ran before it."""

import json
import os
import pathlib
import subprocess
import sys

import catalogue
import numpy as np
import pytest
from helpers import SEED

pytestmark = pytest.mark.optimised
FRESH = """
import json, sys
import conftest, catalogue, jax
jax.config.update("jax_disable_most_optimizations", False)
print(json.dumps(getattr(catalogue, sys.argv[1])(catalogue.Model().set(3.0, 1.0))[:2]))
"""


def is_right(answer):
    return abs(answer.mean - answer.truth) <= 4.5 * answer.stderr


def assert_right_or_explained(estimator, model):
    try:
        answer = estimator(model)
    except ValueError as error:
        if "float32 has run out" not in str(error):
            raise
    else:
        assert is_right(answer) or not answer.reliable, (model.numbers, answer)


def assert_follows_units_shifts_and_rare_events(estimator, model):
    rng = np.random.default_rng(SEED)
    any_scale = 10 ** rng.uniform(-9, 9)
    for scale, shift in (1e-9, 0), (1e9, 0), (any_scale, -30 * any_scale):
        answer = estimator(model.set(scale, shift))
        assert answer.reliable, (scale, answer)
        assert is_right(answer), (scale, answer)
        assert answer.stderr < 0.25 * answer.unit
    for shift in 10 ** rng.uniform(4, 7), 1e9:
        assert_right_or_explained(estimator, model.set(1.0, shift))
    # Each event adds one standard deviation to the mean.
    for chance in 10 ** rng.uniform(-3.5, -2), 1e-4:
        assert_right_or_explained(estimator, model.set(chance=chance, jump=1 / chance))


@pytest.mark.parametrize("estimator", catalogue.QUICK)
def test_units_shifts_and_rare_events(estimator):
    assert_follows_units_shifts_and_rare_events(estimator, catalogue.Model())


@pytest.mark.long
@pytest.mark.parametrize(
    "estimator",
    [*catalogue.QUICK, *catalogue.LONG, *catalogue.TRAINED],
)
def test_the_same_and_then_the_result_of_a_fresh_process(estimator):
    """Both properties are in one test, so that all of its models share their compiled code."""
    assert_follows_units_shifts_and_rare_events(estimator, model := catalogue.Model())
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(catalogue.__file__).parent)}
    command = [sys.executable, "-c", FRESH, estimator.__name__]
    fresh = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert estimator(model.set(3.0, 1.0))[:2] == pytest.approx(json.loads(fresh.stdout), 1e-5)
