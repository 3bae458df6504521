"""Posterior and prior moments of a function of theta, as the inner means of a nested expectation.

The posterior's are self-normalised importance averages. The outer theta joins them, which leaves
their limit unchanged and keeps them defined. The prior's are plain means over the prior draws that
the defensive mixture makes anyway, so the two share their noise where an outcome says little.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._toolkit import Default, DefaultNestedMC, Method, Nested, Stage, or_default
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import Numbers, PyTree, flattened, is_concrete, taken
from jaxnest.design._gain.draws import Outer, Simulation, as_baseline
from jaxnest.design._gain.plans import Plan
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.kinds import bias_of, kind_of
from jaxnest.design._objectives.checks import ADVICE, PosteriorMeanChecks
from jaxnest.design._objectives.utility import Pooled, PosteriorUtility, Use

_BASELINE_DRAWS = 128  # with fewer, the posterior variance of an outcome is far too small
_LEAST_WEIGHT = 1e-12  # of the outer theta, so that the moments are defined if no other has any
_KINK_DRAWS = 256  # inner ones, for the gradient of a value with a kink
_SMOOTHED = (
    f"This is the gradient of the value with {_KINK_DRAWS} draws of each posterior, which smooths "
    'its kink. With method=READ(points="sobol") it is unbiased, but its variance may be infinite.'
)


class MeanAndVariance(NamedTuple):
    """The mean and, if it was asked for, the variance of each number of a statistic."""

    mean: Array
    variance: Array | None

    @staticmethod
    def of(powers: Array, origin: Array | float = 0.0) -> "MeanAndVariance":
        """Builds them from the mean of `x - origin` and, in a second row, of its square."""
        return MeanAndVariance(
            origin + powers[0], powers[1] - powers[0] ** 2 if len(powers) > 1 else None
        )


Worth = Callable[[PyTree, MeanAndVariance], Array]  # of the true theta and a belief


@dataclasses.dataclass(frozen=True, eq=False)
class MomentStages(Simulation):
    """The problems of one design that depend on moments of `statistic(theta)`, a flat vector."""

    plan: Plan
    statistic: Callable[[PyTree], Array]
    has_variance: bool
    perfect: Callable[[PyTree], Array]  # of theta: what it would be worth to learn it exactly

    def rise(self, worth: Worth, method: Method | None, smooth: bool, reads_theta: bool) -> Nested:
        """Returns the problem of `E[worth(theta, posterior) - worth(theta, prior)]`."""

        def value(
            outer: Outer, posterior: MeanAndVariance, prior: MeanAndVariance, log_evidence: Array
        ) -> Array:
            after = worth(outer.theta, posterior)
            if outer.score is not None:
                # Only a value of the outcome alone can take the score's posterior mean.
                averaging = None if reads_theta else log_evidence
                after += outer.score_term(after - self._baseline(worth), averaging)
            return after - worth(outer.theta, prior)

        return self.problem(value, method, smooth)

    def problem(
        self,
        value: Callable[[Outer, MeanAndVariance, MeanAndVariance, Array], PyTree],
        method: Method | None,
        smooth: bool = True,
    ) -> Nested:
        """Returns the problem of the mean of `value(outer, posterior, prior, log evidence)`."""

        def finish(state: tuple[Outer, Array], means: PyTree, count: Array) -> PyTree:
            (outer, own), (weight, weighted, plain) = state, means
            # The outer theta has a distance of 0, and a weight of 1 unless that is limited.
            limit = kind_of(self.experiment).max_own_weight
            own_weight = 1 if limit is None else _LEAST_WEIGHT + weight / (weight + 1 / limit)
            total = weight + own_weight / self.thetas_in(count)
            return value(
                outer,
                MeanAndVariance.of(weighted / total, own),
                MeanAndVariance.of(plain),
                jnp.log(total),
            )

        return Nested(
            [
                Stage(self._outer, finish, counted=True, smooth=smooth),
                Stage(self._inner, lambda terms: terms),
            ],
            method=or_default(method, Default(base=self.plan.base, head=[[0.2]])),
            advice=f"{ADVICE} {self.plan.remedy}",
            bias=bias_of(self.experiment),
            _checks=PosteriorMeanChecks(
                self.experiment,
                self.design,
                self.plan,
                None,
                perfect=self.perfect,
            ),
        )

    def _outer(self, key: Array, _: None) -> tuple[Outer, Array]:
        outer = self.outer(key, self.plan.integrals)
        return outer, self.statistic(outer.theta)

    def _inner(self, key: Array, state: tuple[Outer, Array]) -> tuple[Array, Array, Array]:
        """Returns a weight, the weighted powers of its draw, and the powers of a prior draw."""
        (outer, own), (integral,) = state, self.plan.integrals
        key, outer = outer.for_child(key)
        if self.thetas_per_child > 1:
            (drawn,) = self.several(key, outer, [integral])
            terms = jax.vmap(lambda *x: self._terms(outer, own, *x))(*drawn)
            return jax.tree.map(lambda x: x.mean(0), terms)  # type: ignore[no-any-return]
        theta, log_weight = integral.draw(key, outer.theta, outer.fits[0], self.design)
        return self._terms(outer, own, key, theta, log_weight + self.log_ratio(theta, outer))

    def _terms(
        self, outer: Outer, own: Array, key: Array, theta: PyTree, log_weight: Array
    ) -> tuple[Array, Array, Array]:
        (integral,) = self.plan.integrals
        # Relative to the outer theta's, which is a draw of the posterior, a weight cannot overflow.
        own_weight = jnp.where(jnp.isfinite(outer.log_weights[0]), outer.log_weights[0], 0)
        weight = jnp.exp(log_weight - own_weight)
        # Distances from the outer theta keep their digits, however narrow the posterior is.
        weighted = weight * self._powers(self.statistic(theta) - own)
        return weight, weighted, self._powers(self.statistic(integral.companion(key, outer.theta)))

    def _powers(self, x: Array) -> Array:
        return jnp.stack([x, x**2]) if self.has_variance else x[None]

    def _baseline(self, worth: Worth) -> Array:
        thetas, table = self.baseline_table(_BASELINE_DRAWS)
        powers = jax.vmap(lambda theta: self._powers(self.statistic(theta)))(thetas)
        means = (jax.nn.softmax(table, 1)[..., None, None] * powers[None]).sum(1)
        return as_baseline(jax.vmap(worth)(thetas, jax.vmap(MeanAndVariance.of)(means)).mean())


@dataclasses.dataclass(frozen=True, eq=False)
class MomentUtility(PosteriorUtility):
    """The rise in a worth of posterior moments. Statistics and means are offsets from `centre`."""

    experiment: Experiment
    statistic: Frozen
    centre: Array
    smooth: bool
    has_variance: bool = dataclasses.field(default=False, kw_only=True)
    has_prior_pool: bool = dataclasses.field(default=True, kw_only=True)

    reads_theta: ClassVar[bool]  # whether `worth` does

    @abc.abstractmethod
    def worth(self, theta: PyTree, moments: MeanAndVariance) -> Array:
        """Returns what a belief with these moments is worth, if this theta is the truth."""

    @abc.abstractmethod
    def perfect(self, theta: PyTree) -> Array:
        """Returns what it would be worth to learn this theta exactly."""

    @abc.abstractmethod
    def regret(self, key: Array, theta: PyTree, mean: Array) -> Array:
        """Returns what is lost by acting on `mean`, and not on the true theta."""

    def offset(self, theta: PyTree) -> Array:
        """Returns the flat statistic, less the centre."""
        return flattened(self.statistic(theta)) - self.centre

    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        stages = MomentStages(
            self.experiment,
            design,
            plan.of_evidence(),
            self.offset,
            self.has_variance,
            self.perfect,
        )
        # The derivative of a kink is a step, whose multilevel corrections have no finite variance.
        if use == "gradient" and not self.smooth:
            method = or_default(method, DefaultNestedMC(_KINK_DRAWS))
        is_smoothed = isinstance(method, DefaultNestedMC)
        problem = stages.rise(self.worth, method, self.smooth, self.reads_theta)
        return dataclasses.replace(problem, bias=bias_of(self.experiment, _SMOOTHED * is_smoothed))

    def under_any_belief(self) -> "MomentUtility":
        return dataclasses.replace(self, has_prior_pool=False)

    def pooled(self, key: Array, pool: PyTree, outcomes: int) -> Callable[[Array], Pooled]:
        offsets, thetas = jax.vmap(self.offset)(pool), taken(pool, slice(outcomes))
        # The tangent that was taken off is then at the pool's own mean. No shift alters a variance.
        is_centred = self.has_variance or (self.has_prior_pool and not self.reads_theta)
        if is_centred:
            offsets -= offsets.mean(0, keepdims=True)
        powers = jnp.stack([offsets, offsets**2] if self.has_variance else [offsets], 1)

        def rise(theta: PyTree, posterior: Array) -> Array:
            after, before = (MeanAndVariance.of(x) for x in (posterior, powers.mean(0)))
            if is_centred or self.reads_theta:
                return self.worth(theta, after) - self.worth(theta, before)
            step = MeanAndVariance(after.mean - before.mean, None)
            height, slope = jax.jvp(lambda x: self.worth(theta, x), (before,), (step,))
            return self.worth(theta, after) - height - jnp.where(jnp.isfinite(slope), slope, 0)

        def estimator(weights: Array) -> Pooled:
            means = jnp.tensordot(weights, powers, (0, 0), precision="highest")
            return Pooled(jax.vmap(rise)(thetas, means), jnp.diagonal(weights))

        return estimator

    def losses(self, key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
        offsets = jax.vmap(jax.vmap(self.offset))(draws)
        means = (jnp.exp(log_weights)[..., None] * offsets).sum(1)
        regrets = jax.vmap(self.regret, (None, 0, 0))(key, theta, means)
        return regrets / lax.stop_gradient(jnp.abs(regrets).mean() + 1e-4 * self.scale + 1e-37)


def typical_size(values: Numbers) -> float:
    """Returns the size of the mean of a pilot's values, or 0 if they are traced or not finite."""
    mean = abs(float(np.mean(np.asarray(values), dtype=np.float64))) if is_concrete(values) else 0
    return mean if np.isfinite(mean) else 0.0
