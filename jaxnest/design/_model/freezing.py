"""An experiment's functions as they are now, for a result that goes on using them."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxnest._inference.laplace.subspace import WhiteNoise
from jaxnest._inference.model import (
    FittedPrior,
    joint,
    log_likelihood,
    log_prior,
    outcome,
    parameters,
    redrawn,
    theta_shapes,
)
from jaxnest._settings import fixed_key, is_staging
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._tracing.solves import has_solver
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._model.numpyro_bridge import SiteValues


class Round(NamedTuple):
    """An experiment's `simulate` and `log_likelihood`, as functions of the design's numbers."""

    simulate: Frozen
    log_likelihood: Frozen | None

    @staticmethod
    def of(experiment: Experiment, theta: PyTree, design: PyTree) -> "Round":
        """Freezes the two functions, for thetas and designs with the shapes of these."""
        numbers, restore = array_parts(design)

        def simulate(key: PyTree, theta: PyTree, numbers: PyTree) -> PyTree:
            return outcome(experiment, key, theta, restore(numbers))

        def likelihood(y: PyTree, theta: PyTree, numbers: PyTree) -> PyTree:
            return log_likelihood(experiment, y, theta, restore(numbers))

        check_draws_from_key("simulate", simulate, fixed_key(), theta, numbers)
        frozen = Frozen.of(simulate, fixed_key(), theta, numbers)
        y = frozen.traced.result
        return Round(frozen, experiment.log_likelihood and Frozen.of(likelihood, y, theta, numbers))

    def is_concrete(self, frozen: Experiment) -> bool:
        """Returns whether this round and an experiment's frozen prior are free of tracers."""
        functions = *self, frozen.prior, frozen.log_prior, frozen.nuisance
        return all(x.is_concrete for x in functions if isinstance(x, Frozen))

    def within(self, experiment: Experiment) -> Experiment:
        """Returns the experiment with these two functions."""
        simulate, likelihood = self
        return dataclasses.replace(
            experiment,
            simulate=lambda key, theta, x: simulate(key, theta, array_parts(x)[0]),
            log_likelihood=likelihood and (lambda y, t, x: likelihood(y, t, array_parts(x)[0])),
        )


def with_frozen_prior(experiment: Experiment) -> Experiment:
    """Returns the experiment with `prior`, `log_prior`, `nuisance` and `constrain` frozen."""
    key, theta, prior = fixed_key(), theta_shapes(experiment), experiment.prior
    if not isinstance(prior, FittedPrior | WhiteNoise):  # which are frozen already
        check_draws_from_key("prior", prior, key)
        prior = Frozen.of(functools.partial(parameters, experiment), key)
    stated = prior.transform.traced.result if isinstance(prior, WhiteNoise) else theta
    constrain: Any = experiment.constrain and Frozen.of(experiment.constrain, stated)
    if constrain and isinstance(experiment.constrain, SiteValues):
        constrain = SiteValues(constrain)
    return Experiment(
        prior,
        experiment.simulate,
        experiment.log_likelihood,
        gradient=experiment.gradient,
        log_prior=experiment.log_prior
        and Frozen.of(functools.partial(log_prior, experiment), theta),
        nuisance=experiment.nuisance
        and Frozen.of(functools.partial(redrawn, experiment), key, theta),
        constrain=constrain,
    )


def frozen_if_possible(experiment: Experiment, design: PyTree) -> Experiment:
    """Freezes the whole experiment, unless it is being traced or needs the design's values."""
    if is_staging() or not is_concrete(design):
        return experiment
    try:
        functions = Round.of(experiment, theta_shapes(experiment), design)
    except (TypeError, IndexError):
        # As for a design that sets a shape. Any other fault is raised again when it is traced.
        return experiment
    return functions.within(with_frozen_prior(experiment))


def with_solver_traced_once(experiment: Experiment, design: PyTree) -> Experiment:
    """Freezes an experiment whose likelihood holds a solver, for designs like this one.

    A solver takes about a second to trace, and as long again for each transformation. JAX keeps
    those for a trace that it has seen, but a user's function makes a new one at each call.
    """
    try:
        functions = Round.of(experiment, theta_shapes(experiment), design)
    except (TypeError, IndexError):  # as in `frozen_if_possible`
        return experiment
    if not (functions.log_likelihood and has_solver(functions.log_likelihood.traced.jaxpr)):
        return experiment
    return Composite.restating(functions.within(with_frozen_prior(experiment)), experiment)


def model_key(experiment: Experiment, design: PyTree) -> Hashable | None:
    """Returns a key that only models which compute the same share, or None for a traced model."""

    def everything() -> PyTree:
        key = fixed_key()
        theta, y = joint(experiment, key, design)
        return (
            (theta, y, array_parts(design)[0]),
            experiment.log_likelihood and log_likelihood(experiment, y, theta, design),
            experiment.log_prior and log_prior(experiment, theta),
            experiment.nuisance and redrawn(experiment, key, theta),
        )

    frozen = Frozen.of(everything)
    return frozen if frozen.is_concrete else None
