"""Files that release 0.3 made from draws still open, although those now give another prior."""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn import reading
from helpers import KEY, assert_estimates

import jaxnest as jn
from jaxnest import design
from jaxnest.design._model.derived import as_released

pytestmark = pytest.mark.long
GAIN = np.log(3) / 2


@pytest.fixture(scope="module")
def model():
    z = np.random.default_rng(0).normal(size=(3, 2000))  # those of the stored checkpoint
    draws = {"a": 4.5 + z[0], "s": 4.5 - z[0] + 0.06 * z[1], "lp__": z[2]}
    return reading(draws, lambda theta: jnp.stack([theta["a"], theta["s"]]))


def test_a_checkpoint_goes_on_under_its_own_prior_and_says_so(model, tmp_path):
    stored = pathlib.Path(__file__).parents[1] / "data" / "checkpoint_v3_draws.json"
    problem, path = design.problem(model, 1.0, proposal="prior"), shutil.copy(stored, tmp_path)
    result = jn.run(jax.random.key(0), problem, max_n=1024, checkpoint=path)
    assert_estimates(result, GAIN, 0.06)
    assert "from release 0.3" in " ".join(repr(result).split())


def test_a_belief_a_proposal_and_a_policy(model, tmp_path):
    former, path = as_released(model)(), tmp_path / "file.npz"
    belief = design.update(KEY, former, 1.0, [4.0, 4.0])
    belief.save(path)
    assert design.Updated.load(path, model, 1.0).mean == belief.mean

    design.fit_proposal(KEY, former, 1.0, steps=1).save(path)
    proposal = design.LearnedProposal.load(path, model)
    assert_estimates(design.eig(KEY, model, 1.0, 512, proposal=proposal), GAIN, 0.1)

    options = {"rounds": 2, "steps": 1, "bounds": (0.5, 2), "checkpoint": tmp_path / "policy.npz"}
    first = design.fit_policy(KEY, former, 1.0, **options)
    np.testing.assert_array_equal(
        design.fit_policy(KEY, model, 1.0, **options).history, first.history
    )
