"""Objectives in nats: the information about theta, about a function of it, or about predictions.

A target `t(theta)` has no likelihood, so it is given a kernel `K(t', t)` in place of one. For any
kernel, the mean of `log E[K(t', t) | y] - log E[K(t', t)]` over `t` and `y` is a lower bound on the
information. It is the bound of Barber and Agakov (2003), with `p(y | t)` approximated by the
outcomes of the thetas whose target is near `t`. For smooth posteriors, its gap falls as the fourth
power of the kernel's width. For a discrete target the width is 0, and there is no gap.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxnest._cache import Cache
from jaxnest._checks import as_positive, check_signature
from jaxnest._inference.model import as_design, log_likelihood, outcome, without_gradient
from jaxnest._nodes import pytree_node
from jaxnest._settings import fixed_key, is_staging
from jaxnest._toolkit import estimate
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, array_parts, flattened, is_concrete, is_float, namespace
from jaxnest.design._gain.plans import ProposalChoice
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.freezing import model_key
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._model.stacks import count_of
from jaxnest.design._objectives.functions import frozen_function, pilot_values
from jaxnest.design._objectives.gain import InformationGain
from jaxnest.design._objectives.mutual_information import InformationUtility, second_experiment
from jaxnest.design._objectives.objective import Objective
from jaxnest.design._objectives.utility import Utility

_PREDICTION_SCALE = 0.25  # nats; one outcome seldom says more about another
_MAX_TARGET = 16  # numbers
_SCORES = np.linspace(-3, 3, 13)  # the normal scores of the quantiles that set a kernel's width
_RESOLUTIONS = 4.0 ** -np.arange(7) / 8  # that a pilot tries in turn
_UNTESTED = 1 / 32  # the resolution where there is no pilot; it serves up to about 3 nats
_PILOT = 4096  # outcomes
# The nats that a finer kernel adds, up to which the coarser one serves, and up to which it does.
_NEGLIGIBLE, _SMALL = 0.01, 0.04
_BOUND = "This is a lower bound on the information about the target, at a resolution of {:.2g}."
_RESOLVED = Cache(32)
_NO_MEAN = "This objective depends on the whole posterior, so it has no statistic and no score."


class WithOwnStages(Objective):
    """An objective that has stages of its own, in place of a statistic and a score."""

    def statistic(self, theta: PyTree) -> NoReturn:
        raise TypeError(_NO_MEAN)

    def score(self, theta: PyTree, mean: PyTree) -> NoReturn:
        raise TypeError(_NO_MEAN)


@pytree_node("target")
@dataclasses.dataclass(frozen=True, eq=False)
class Information(WithOwnStages):
    """The expected information gain in nats, about theta or about a target. It is the default.

    For a target of integers or booleans the estimate is unbiased. For any other it is an unbiased
    estimate of a lower bound, and says so. The bound treats nearby values of the target as one.

    Attributes:
        target: `target(theta) -> pytree`, of up to 16 numbers. By default it is theta, less any
            nuisance.
        resolution: How near two values must be, in the target's local prior deviations. By default
            a pilot lowers it until that adds under about 0.02 nats. Under `jit` or `vmap` there is
            no pilot, and it is 1/32, which serves up to about 3 nats for each number.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(2)
        >>> sign = jn.design.Information(lambda theta: theta[0] > 0)
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=sign)
        >>> print(f"{result.mean:.1f}")
        0.2
    """

    target: Callable[[PyTree], PyTree] | None = None
    resolution: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.target is not None:
            check_signature("target", self.target, "theta")
        if self.resolution is not None:
            object.__setattr__(self, "resolution", as_positive("resolution", self.resolution))

    def _utility(self, experiment: Experiment) -> Utility:
        if self.target is None:
            return InformationGain(experiment)
        target = frozen_function("target", self.target, experiment)
        values = pilot_values("target", target, experiment)
        if values.shape[1] > _MAX_TARGET:
            raise ValueError(
                f"For Information, target may return up to {_MAX_TARGET} numbers, got "
                f"{values.shape[1]}. For a part of theta, give the Experiment a nuisance instead."
            )
        places = (special.ndtr(_SCORES) * len(values)).astype(int)
        kernel = _TargetKernel(experiment, target, namespace(values).sort(values, 0)[places])
        is_settled = self.resolution is not None or not kernel.is_float.any()
        return kernel.utility(self.resolution or _UNTESTED, is_settled)


@pytree_node("designs")
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction(WithOwnStages):
    """The expected predictive information gain (EPIG; Bickford Smith et al. 2023), in nats.

    It is the information about a future outcome, averaged over the designs at which that may be
    observed. Given theta, the future outcome is independent of the experiment's.

    Attributes:
        designs: The future designs, stacked along axis 0 of each array. `simulate` and
            `log_likelihood` must accept each, and they may differ in shape from the experiment's.
            For a population, each is the design of one new subject. If you wrap its functions in
            anything but `jax.jit`, the future outcome is all that your `simulate` returns.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1, noise=0.5)
        >>> again = jn.design.Prediction(model.start[None])
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=again)
        >>> print(f"{result.mean:.1f}")
        0.5
    """

    designs: PyTree

    def __post_init__(self) -> None:
        numbers = array_parts(self.designs)[0]
        count_of(numbers, "designs")
        if is_concrete(numbers) and not all(np.isfinite(x).all() for x in jax.tree.leaves(numbers)):
            raise ValueError("designs must be finite. Leave out those that are not.")

    def _utility(self, experiment: Experiment) -> InformationUtility:
        model = kind_of(experiment).for_future_outcomes(experiment, self.designs)
        numbers, restore = array_parts(self.designs)
        count = count_of(numbers)

        def simulate(key: Array, theta: PyTree) -> PyTree:
            key, design_key = jax.random.split(key)
            # Unlike randint, a uniform gets a Sobol coordinate.
            index = jnp.minimum((jax.random.uniform(design_key) * count).astype(int), count - 1)
            design = jax.tree.map(lambda x: x[index], numbers)
            return design, outcome(model, key, theta, restore(design))

        def likelihood(z: PyTree, theta: PyTree) -> Array:
            return log_likelihood(model, z[1], theta, restore(z[0]))

        if model.log_likelihood is None:
            raise ValueError("Prediction needs the Experiment's log_likelihood. Give it one.")
        second = second_experiment(experiment, simulate, likelihood)
        return InformationUtility(experiment, second, _PREDICTION_SCALE)


@dataclasses.dataclass(frozen=True, eq=False)
class _TargetKernel:
    """A normal kernel in a target, whose width follows the spacing of the prior's quantiles."""

    experiment: Experiment
    target: Frozen
    quantiles: Array  # (scores, numbers)

    @property
    def is_float(self) -> np.ndarray:
        """Which numbers of the target are floats."""
        leaves = jax.tree.leaves(self.target.traced.result)
        return np.repeat(list(map(is_float, leaves)), [x.size for x in leaves])

    def utility(self, resolution: float, is_settled: bool) -> "_TargetUtility":
        """Returns the bound at this resolution."""
        factor = (resolution * self.is_float / (_SCORES[1] - _SCORES[0])).astype(np.float32)

        def simulate(_: Array, theta: PyTree) -> tuple[Array, Array]:
            value = flattened(self.target(theta))
            # The distances to the two nearest quantiles add up to their spacing: 0 at an atom.
            distances = jnp.abs(self.quantiles - value[None])
            is_nearest = np.arange(len(_SCORES))[:, None] == distances.argmin(0)[None]
            spacing = distances.min(0) + jnp.where(is_nearest, np.inf, distances).min(0)
            return value, factor * spacing

        def log_kernel(z: tuple[Array, Array], theta: PyTree) -> Array:
            (value, width), other = z, flattened(self.target(theta))
            distance = (other - value) / jnp.where(width > 0, width, 1)
            exact = jnp.where(lax.stop_gradient(other) == value, 0, -np.inf)
            return jnp.where(width > 0, -(distance**2) / 2, exact).sum()

        second = second_experiment(self.experiment, simulate, log_kernel)
        bias = _BOUND.format(resolution) * bool(self.is_float.any())
        return _TargetUtility(
            self.experiment,
            second,
            bias=bias,
            kernel=self,
            resolution=resolution,
            is_settled=is_settled,
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _TargetUtility(InformationUtility):
    """The bound on the information about a target."""

    kernel: _TargetKernel
    resolution: float
    is_settled: bool

    def settled_at(self, design: PyTree, proposal: ProposalChoice) -> InformationUtility:
        design = without_gradient(as_design(design))
        if self.is_settled or is_staging() or not is_concrete(design):
            return super().settled_at(design, proposal)
        plan = self.plan(design, proposal, quiet=True)
        names = model_key(self.experiment, design), self._identity, plan.name
        if not all(names[:2]):  # the model or the target is traced
            return super().settled_at(design, proposal)

        @functools.cache
        def at(resolution: float) -> InformationUtility:
            return self.kernel.utility(resolution, True).settled_at(design, proposal)

        def bound(resolution: float) -> float:
            problem = at(resolution).problem(design, plan, None, "value")
            unchecked = dataclasses.replace(problem, _checks=None)
            return float(estimate(fixed_key(0x71374491), unchecked, _PILOT).mean)

        search = functools.partial(_sufficient_resolution, bound)
        return at(_RESOLVED.get(names, search) if plan.name else search())


def _sufficient_resolution(bound: Callable[[float], float]) -> float:
    """Returns the first resolution at which the bound has nearly stopped rising."""
    before = bound(_RESOLUTIONS[0])
    for coarse, fine in itertools.pairwise(_RESOLUTIONS):
        rise, before = (now := bound(fine)) - before, now
        if not rise > _SMALL:
            return float(fine if rise > _NEGLIGIBLE else coarse)
    return float(_RESOLUTIONS[-1])
