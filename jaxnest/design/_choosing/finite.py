"""Outcomes with so few possible values that a sum over them replaces their simulation."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._cache import Cache
from jaxnest._inference.batching import drawn, each
from jaxnest._inference.model import FittedPrior, log_likelihood, parameters
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._choosing.candidates import Candidates
from jaxnest.design._model.freezing import Round
from jaxnest.design._model.outcomes import Outcomes
from jaxnest.design._model.stacks import count_of

_MAX_POSSIBLE = 32  # more take longer than simulated ones
_ERRORS = Cache(4)


def chances_of(candidates: Candidates, possible: PyTree, thetas: PyTree, index: Array) -> Array:
    """Returns the chance of each possible outcome at one candidate, in a column for each theta."""
    model, design = candidates.experiment, candidates.design(index)
    row = jax.vmap(lambda y, theta: log_likelihood(model, y, theta, design), (None, 0))
    return jnp.exp(jax.vmap(row, (0, None))(possible, thetas))


def possible_outcomes(candidates: Candidates, functions: Round) -> PyTree:
    """Stacks all the outcomes within their proven ranges, or returns None unless they are few.

    Their chances must add up to 1, since a likelihood may leave out a term, or accept a value that
    is never simulated. That cannot be tested on a traced model, whose outcome must then be binary.
    """
    leaves, structure = jax.tree.flatten(functions.simulate.traced.result)
    ranges, prior = Outcomes(*functions).ranges(), candidates.experiment.prior
    model = prior.first if isinstance(prior, FittedPrior) else candidates.experiment
    pairs = list(zip(leaves, ranges, strict=True))
    if not all(x.is_whole for x in ranges) or not (
        sum(leaf.size * math.log(x.high - x.low + 1) for leaf, x in pairs)
        < math.log(_MAX_POSSIBLE + 0.5)
    ):
        return None
    values = [
        np.array(
            list(itertools.product(np.arange(x.low, x.high + 1), repeat=leaf.size)), leaf.dtype
        )
        for leaf, x in pairs
    ]
    rows = np.indices(list(map(len, values))).reshape(len(values), -1)
    possible = jax.tree.unflatten(
        structure,
        [
            x[row].reshape(-1, *leaf.shape)
            for x, row, leaf in zip(values, rows, leaves, strict=True)
        ],
    )

    prior_draw = Frozen.of(functools.partial(parameters, model), fixed_key())

    def error() -> Array:
        thetas = drawn(prior_draw, fixed_key(), 64)
        indices = jnp.arange(count_of(candidates.numbers))
        totals = each(lambda x: chances_of(candidates, possible, thetas, x).sum(0), indices)
        return jnp.abs(totals - 1).max()

    test = functools.partial(compiled, error, runs_for="a moment")
    name = prior_draw, *functions, Frozen.of(lambda: candidates.numbers)
    found = _ERRORS.get(name, test) if all(x and x.is_concrete for x in name) else test()
    is_whole = found < 1e-3 if is_concrete(found) else all(x[:2] == (0, 1) for x in ranges)
    return possible if is_whole else None
