"""The checks on a population. They are made on single subjects, whose effects are then known."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._inference.population.pilot import POINTS
from jaxnest._reasons import Code, Reason
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.likelihood import MISMATCH, likelihood_diagnostics
from jaxnest.design._model.population import Marginal, marginal_of

_MAX_VARIANCE = 8.0  # of the log of the estimated likelihood
_MAX_OTHER_MODES = 0.005
_WRONG_EFFECTS = Reason(
    Code.likelihood_mismatch,
    "log_individual does not match individual: the effects are not distributed as it says.",
    "Keep every term that depends on theta, such as the log of a standard deviation.",
)
_OTHER_MODES = Reason(
    Code.missed_posterior,
    "For some subjects, two distant values of the effects explain the outcome, and one is missed.",
    "Restate the effects so that an outcome identifies them, as by ordering two rates.",
)
_TOO_ROUGH = Reason(
    Code.missed_posterior,
    "The posterior of a subject's effects is too far from normal for this many subjects.",
    "Use fewer effects, or state them on a scale where they are more nearly normal. Under jit, a "
    "design that is not traced also gets more points.",
)


def complete_data(experiment: Experiment) -> Experiment:
    """Returns the model whose likelihood is the user's own.

    For a population it has one subject from each group, and their effects are a part of theta.
    """
    if (marginal := marginal_of(experiment)) is None:
        return experiment
    few, subject = marginal.cohort.one_of_each, marginal.cohort.subject

    def prior(key: Array) -> PyTree:
        key, effects_key = jax.random.split(key)
        theta, keys = marginal.prior(key), jax.random.split(effects_key, few.size)
        return theta, jax.vmap(subject.effects.draw, (0, None))(keys, theta)

    def simulate(key: Array, both: PyTree, design: PyTree) -> PyTree:
        def one(design: PyTree, key: Array, effects: PyTree) -> PyTree:
            return subject.simulate(key, both[0], effects, design)

        return few.each(one, design, jax.random.split(key, few.size), both[1])

    def log_likelihood(y: PyTree, both: PyTree, design: PyTree) -> Array:
        def one(design: PyTree, y: PyTree, effects: PyTree) -> Array:
            return subject.log_outcome(y, both[0], effects, design)

        return few.each(one, design, y, both[1]).sum()

    return Experiment(prior, simulate, log_likelihood, gradient=marginal.gradient)


def population_diagnostics(marginal: Marginal) -> dict[Reason, Any]:
    """Returns reasons not to believe an estimate for a population, each with a flag."""
    law = marginal.cohort.subject.effects
    of_effects = Experiment(
        marginal.prior,
        lambda key, theta, _: law.draw(key, theta),
        lambda effects, theta, _: law.log_density(effects, theta),
    )

    def tests() -> dict[Reason, Array]:
        found = likelihood_diagnostics(complete_data(marginal), marginal.design_at(jnp.int32(0)))
        return found | {_WRONG_EFFECTS: likelihood_diagnostics(of_effects, None)[MISMATCH]}

    variances, other_modes = marginal.findings
    return compiled(tests, runs_for="a moment") | {
        _OTHER_MODES: other_modes > _MAX_OTHER_MODES,
        _TOO_ROUGH: variances[POINTS.index(marginal.points)] > _MAX_VARIANCE,
    }
