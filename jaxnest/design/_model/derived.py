"""Restates an experiment whose theta has derived numbers, as one about its free numbers.

The two have the same gain. Only the second has a density that proposals and particles can use.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxnest._inference.draws.priors import DrawsPrior
from jaxnest._inference.draws.relations import CompletedPrior
from jaxnest._inference.model import FittedPrior
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._model.numpyro_bridge import SiteValues
from jaxnest.design._model.population import cohort_of

Map = Callable[[PyTree], PyTree]


def of_free_part(experiment: Experiment) -> Experiment:
    """Returns the experiment about the free numbers, or itself if there is none other.

    An objective's functions still get the whole theta.
    """
    prior = experiment.prior
    if (
        not isinstance(prior, CompletedPrior)
        or isinstance(experiment, Composite)
        or experiment.log_prior != prior.log_density
        or experiment.constrain
    ):
        return experiment
    whole, likelihood = prior.relations.completed, experiment.log_likelihood
    free = Experiment(
        prior.free,
        lambda key, theta, design: experiment.simulate(key, whole(theta), design),
        likelihood and (lambda y, theta, design: likelihood(y, whole(theta), design)),
        prior.free_density,
        nuisance=mapped_nuisance(experiment.nuisance, whole, prior.relations.free_part),
        gradient=experiment.gradient,
        constrain=SiteValues(whole),
    )
    if (cohort := cohort_of(experiment)) is None:
        return free
    # Those wrappers would hide a population's subjects.
    cohort = dataclasses.replace(cohort, subject=cohort.subject.reparameterised(whole))
    return dataclasses.replace(free, simulate=cohort.simulate, log_likelihood=cohort.log_likelihood)


def mapped_nuisance(
    nuisance: Callable[[Array, PyTree], PyTree] | None, there: Map, back: Map
) -> Callable[[Array, PyTree], PyTree] | None:
    """Returns a `nuisance` function, or None, for another statement of theta."""
    return nuisance and (lambda key, theta: back(nuisance(key, there(theta))))


def draws_prior_of(experiment: Experiment) -> DrawsPrior | None:
    """Returns the prior from draws that an experiment had before any data, if it had one."""
    prior: Any = experiment.prior
    prior = prior.free if isinstance(prior, CompletedPrior) else prior
    prior = prior.first.prior if isinstance(prior, FittedPrior) else prior
    return prior if isinstance(prior, DrawsPrior) else None


def as_released(experiment: Experiment) -> Callable[[], Experiment] | None:
    """Returns a function that fits what release 0.3 made of the same draws, for its files to match.

    It is None for an experiment that is not straight from `from_draws`.
    """
    found = experiment.prior
    found = found.free if isinstance(found, CompletedPrior) else found
    if not isinstance(found, DrawsPrior) or found.released is None:
        return None

    def fitted() -> Experiment:
        prior = found.as_released
        return dataclasses.replace(experiment, prior=prior, log_prior=prior.log_density)

    return fitted
