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
for name in sys.stdin:
    answer = getattr(catalogue, name.strip())(catalogue.Model().set(3.0, 1.0))
    print(json.dumps(list(map(float, answer[:2]))), flush=True)
"""


@pytest.fixture(scope="module")
def fresh_answer():
    """Asks a process that only ever sees one model, so that no cache of its own can be stale."""
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(catalogue.__file__).parent)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", FRESH], env=environment, **pipes) as process:

        def ask(estimator):
            print(estimator.__name__, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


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
    # The last has an event that the draws meet often enough, so a flag on it would be a fault.
    for numbers in (1e-9, 0), (1e9, 0), (any_scale, -30 * any_scale), (1, 0, 0.01, 20):
        answer = estimator(model.set(*numbers))
        assert answer.reliable, (numbers, answer)
        assert is_right(answer), (numbers, answer)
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
@pytest.mark.default_xla
@pytest.mark.parametrize(
    "estimator",
    [*catalogue.QUICK, *catalogue.LONG, *catalogue.TRAINED],
)
def test_the_same_and_then_the_result_of_a_fresh_process(estimator, fresh_answer):
    """Both properties are in one test, so that all of its models share their compiled code."""
    assert_follows_units_shifts_and_rare_events(estimator, model := catalogue.Model())
    assert estimator(model.set(3.0, 1.0))[:2] == pytest.approx(fresh_answer(estimator), 1e-5)
