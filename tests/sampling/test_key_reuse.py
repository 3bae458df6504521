"""Under `jax.debug_key_reuse`, the library's replays raise nothing, and a user's reuse does."""

import jax
import numpy as np
import pytest
from helpers import SEED, assert_close, normal, square

import jaxnest as jn
from jaxnest import design


def key():
    return jax.random.key(SEED)


@pytest.fixture(autouse=True)
def _checked():
    with jax.debug_key_reuse(True):
        yield


def test_values_and_derivatives_under_jit_are_unchanged():
    def both():
        return jax.jit(jax.value_and_grad(lambda x: jn.estimate(key(), square(x), 64).mean))(1.0)

    checked = both()
    with jax.debug_key_reuse(False):
        assert_close(checked, both())


def test_a_users_own_reuse_is_still_found():
    with pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda k: jn.replicate(k, square()) + normal(k) + normal(k)).trace(key())


@pytest.mark.long
def test_a_population_can_be_built_and_traced():
    study = jn.models.warfarin(2)
    jax.jit(lambda k: design.eig(k, study, study.start, 64)).trace(key())


@pytest.mark.long
def test_calls_that_replay_their_draws_can_be_traced():
    model, options = jn.models.death_process(), {"steps": 2, "proposal": "prior"}
    jax.jit(lambda k: design.optimize(k, model, np.ones(2), **options).design).trace(key())
