"""What every objective provides, and how it reads a user's function of theta."""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.subspace import WhiteNoise
from jaxnest._inference.model import FittedPrior, parameters, theta_shapes
from jaxnest._settings import fixed_key
from jaxnest._toolkit import Method, Nested
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, as_arrays, flattened, is_concrete, size_of, taken
from jaxnest.design._gain.advice import support_advice
from jaxnest.design._gain.plans import Plan, ProposalChoice
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._model.numpyro_bridge import SiteValues

Use = Literal["value", "gradient"]  # of a problem; the two differ only for a value with a kink

_PILOT = 4096  # draws of the prior
_STUDIES = 16  # in a fingerprint
_MAX_NUMBERS = 1024  # in a function of theta; each is an inner mean


class Pooled(NamedTuple):
    """What a pool gives for each outcome."""

    value: Array
    own_share: Array  # of the theta that made it, in its narrowest posterior; about the bias


class Objective(abc.ABC):
    """What a design is judged by. Larger is better, and an experiment that says nothing has 0.

    `Information`, `Variance`, `Prediction` and `Decision` are the built-in ones. To write another,
    subclass `PosteriorMean`.

    An objective's functions get theta as your model does: as `prior` returns it or, for a NumPyro
    model, as the dictionary of its sites on their own scales.
    """

    @abc.abstractmethod
    def _utility(self, experiment: Experiment) -> "Utility | None":
        """Sets the objective up for a model. None stands for the gain, which has its own code."""


class Utility(abc.ABC):
    """An objective that is set up for one model."""

    experiment: Experiment
    scale: float  # a large value; default absolute tolerances are in this unit
    resolution: float = 0.0  # if the value is a bound, a smaller one makes it tighter
    is_settled: bool = True  # if not, `near` picks the resolution

    def near(self, design: PyTree, proposal: ProposalChoice, plan: Plan) -> "Utility":
        """Returns the utility with what a pilot or a training at this design has to settle."""
        return self

    @abc.abstractmethod
    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        """Returns the nested expectation, with its checks. `plan` has the evidence alone."""

    @abc.abstractmethod
    def pooled(self, key: Array, pool: PyTree, outcomes: int) -> Callable[[Array], Pooled]:
        """Returns the estimator that weighs a pool of prior draws, which is quick but biased.

        The first thetas of the pool made the outcomes. The estimator takes their posterior weights,
        with a row for each theta and a column for each outcome.
        """

    @abc.abstractmethod
    def losses(self, key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
        """Scores an approximate posterior against the true theta, for a batch of studies.

        A policy is trained on this. The studies are along axis 0, and each one's weighted draws
        along axis 1. The result has a loss for each study, on about the scale of nats.
        """

    def fingerprint(self) -> list[float]:
        """Returns the losses of a few fixed studies, by which a checkpoint knows its objective."""

        def losses() -> Array:
            key, *keys = jax.random.split(fixed_key(0xB5C0FBCF), 1 + _STUDIES)
            thetas = each(lambda key: parameters(self.experiment, key), jnp.stack(keys))
            others = (np.arange(_STUDIES)[:, None] + np.array([[1, 2]])) % _STUDIES
            even = jnp.full(others.shape, -math.log(2))
            return self.losses(key, thetas, taken(thetas, others), even)

        return np.nan_to_num(np.asarray(compiled(losses, runs_for="a moment"), float)).tolist()


def utility_of(objective: Objective | None, experiment: Experiment) -> Utility | None:
    """Checks an `objective` argument and sets it up. None stands for the information gain."""
    if not (objective is None or isinstance(objective, Objective)):
        raise TypeError(
            f"objective must be an Objective, such as jaxnest.design.Variance(target), got "
            f"{objective!r}."
        )
    return None if objective is None else objective._utility(experiment)


def frozen_function(
    name: str, function: Callable[[PyTree], PyTree] | None, experiment: Experiment
) -> Frozen:
    """Returns a user's function of theta as it is now. None gives theta, on its reading scale."""
    constrain = single_of(experiment).constrain

    def of_theta(theta: PyTree) -> PyTree:
        if isinstance(experiment.prior, WhiteNoise):
            theta = experiment.prior.transform(theta)
        if constrain and (function is None or isinstance(constrain, SiteValues)):
            theta = constrain(theta)
        return as_arrays(f"The result of {name}", theta if function is None else function(theta))

    frozen = Frozen.of(of_theta, theta_shapes(experiment))
    result = frozen.traced.result
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(result)):
        raise TypeError(f"{name} must return real numbers. Split a complex one into its parts.")
    if not 1 <= size_of(result) <= _MAX_NUMBERS:
        raise ValueError(
            f"{name} must return from 1 to {_MAX_NUMBERS:,} numbers, got {size_of(result):,}."
        )
    return frozen


def pilot_values(name: str, function: Frozen, experiment: Experiment) -> Any:
    """Returns a function's flat values at fixed draws of the prior, with a row for each draw."""
    prior = experiment.prior

    def draw() -> Array:
        keys = jax.random.split(fixed_key(0x428A2F98), _PILOT)
        return each(lambda key: flattened(function(parameters(experiment, key))), keys)

    def known(thetas: PyTree) -> Array:
        return each(lambda theta: flattened(function(theta)), thetas)

    if isinstance(prior, FittedPrior):
        values = compiled(known, prior.draws, runs_for="a moment")
    else:
        values = compiled(draw, runs_for="a moment")
    if not is_concrete(values):
        return values
    if not (is_finite := np.isfinite(values := np.asarray(values)).all(1)).all():
        raise ValueError(
            f"{name} gave NaN or infinity for {1 - is_finite.mean():.2%} of the prior's draws. "
            f"Make it finite wherever the prior can be.{support_advice(experiment)}"
        )
    return values
