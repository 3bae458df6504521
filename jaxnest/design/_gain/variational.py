"""The Barber-Agakov and InfoNCE lower bounds, for an experiment that has only a simulator.

The mean of `log q(theta | y) - log p(theta)` is a lower bound for any density `q` (Barber and
Agakov 2003), and the gain itself if `q` is the posterior. Where the prior's density `p` is not
known, a learned one stands in for it. The difference is then no bound by itself, but it can be the
critic of InfoNCE, which cannot exceed the log of its number of prior draws (Poole et al. 2019).

Where that ceiling would matter, a density that is fitted to the prior's draws and passes a test on
held-out ones takes the place of `p`. The result is then an estimate of the bound, and no bound.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.amortised.conditionals import prior_draws
from jaxnest._inference.amortised.posterior import Posterior, PosteriorFit
from jaxnest._inference.batching import drawn
from jaxnest._inference.draws.density import FittedDensity, Sample
from jaxnest._inference.importance.defensive import Density
from jaxnest._inference.model import joint, parameters, resamples_of, without_gradient
from jaxnest._settings import fixed_key
from jaxnest._toolkit import (
    DefaultNestedMC,
    Estimate,
    Nested,
    Stage,
    with_input_error,
    with_resampled,
)
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._tracing.tangents import tangent_only
from jaxnest._trees import PyTree, array_parts, flattened, unflattened
from jaxnest.design._gain.contrastive import log_mean_with_own
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment

BIAS = (
    "This is a lower bound on the gain, not the gain. Without a likelihood there is no upper one."
)
_FITTED = (
    "The lower bound is an estimate here, and no bound: it uses a density that was fitted "
    "to the prior's draws, and is too high by as much as that misses. The standard error counts "
    "what a test on held-out draws found."
)
NEEDS_LIKELIHOOD = (
    "Without a log_likelihood the gain has only a lower bound. Call jaxnest.design.bracket for it, "
    "or jaxnest.design.optimize to maximise it."
)
_FLOOR = 1e-3  # the prior's share in q, which keeps every term finite
_PILOT = 4096  # outcomes from which the number of prior draws is chosen


@dataclasses.dataclass(frozen=True, eq=False)
class VariationalBound:
    """The lower bound from a learned posterior.

    `density` is the target's prior, if that is known.
    """

    experiment: Experiment
    posteriors: list[Posterior]  # and then the learned prior, if there is no density
    density: Density | None
    misfit: float | None = None  # in nats, if `density` was fitted to draws

    def with_fitted_prior(self) -> "VariationalBound | None":
        """Returns the bound with a fitted density of the target, if one passes its test."""
        places = np.flatnonzero(self.posteriors[0].conditional.drawn)
        rows = prior_draws(self.experiment)[:, places]
        if (fitted := FittedDensity.of(Sample(rows, np.ones(len(rows))))) is None:
            return None
        density = Density(lambda theta: fitted.log_prob(flattened(theta)[places]))
        return dataclasses.replace(self, density=density, misfit=fitted.divergence + fitted.overfit)

    def with_errors(self, result: Estimate, problem: Nested) -> Estimate:
        """Adds to an estimate of `problem` the errors of whatever was fitted to draws."""
        result = with_resampled(result, problem, resamples_of(self.experiment), int(result.n))
        return result if self.misfit is None else with_input_error(result, self.misfit, _FITTED)

    def problem(self, design: PyTree, draws: int) -> Nested:
        """Returns the bound, with this many draws from the prior if it needs them."""

        def outer(key: Array, _: None) -> PyTree:
            check_draws_from_key("prior", self.experiment.prior, key)
            return self._outer(key, design)

        def inner(key: Array, state: PyTree) -> Array:
            return self._score(parameters(self.experiment, key), state[0], design)

        def info_nce(state: PyTree, log_mean: Array) -> Array:
            return state[1] - log_mean_with_own(log_mean, state[1], draws)

        if self.density is not None:
            return Nested(
                [Stage(outer, lambda state: state[1])],
                bias=BIAS,
            )
        stages = [Stage(outer, info_nce, average="log"), Stage(inner, lambda score: score)]
        return Nested(stages, method=DefaultNestedMC(draws), bias=BIAS)

    def draws_for(self, design: PyTree, nats: float, most: int) -> tuple[int, float]:
        """Gives the fewest draws, up to `most`, that should lose this little and what they lose."""
        if self.density is not None:
            return 0, 0.0
        key = fixed_key(0x629A292A)
        scores = compiled(lambda: drawn(lambda k: self._outer(k, design)[1], key, _PILOT))
        sizes = 2 ** np.arange(4, int(math.log2(most)) + 1)
        excess = np.asarray(scores, np.float64)[None] - np.log(2 * sizes)[:, None]
        losses = np.logaddexp(0, excess).mean(1)
        index = np.argmax(losses <= nats) if losses[-1] <= nats else -1
        return int(sizes[index]), float(losses[index])

    def ascent(
        self, design: PyTree, spread: PyTree, feasible: Callable[[PyTree], PyTree]
    ) -> Nested:
        """Returns the mean score, whose gradient is the bound's.

        If the simulator has no derivative, as with counts, the gradient comes from two designs
        `spread` to either side, with the same noise. It is then that of the bound smoothed so much.
        """
        numbers, restore = array_parts(design)
        silent = dataclasses.replace(self.experiment, log_likelihood=lambda *_: jnp.zeros(()))

        def score(key: Array, _: None) -> Array:
            if Simulator(silent, design).is_differentiable:
                return self._outer(key, design)[1]
            key, side_key = jax.random.split(key)
            centre, scale = flattened(numbers), flattened(spread)
            side = jax.random.rademacher(side_key, centre.shape, centre.dtype)

            def at(sign: Array) -> Array:
                moved = unflattened(without_gradient(centre) + sign * scale * side, numbers)
                return self._outer(key, restore(feasible(moved)))[1]

            low, high = jax.vmap(at)(jnp.array([-1, 1], centre.dtype))
            along = (side * centre / jnp.where(scale > 0, scale, np.inf)).sum()
            return (low + high) / 2 + (high - low) / 2 * tangent_only(along)

        return Nested([Stage(score, lambda x: x)], bias=BIAS)

    def _outer(self, key: Array, design: PyTree) -> tuple[PosteriorFit, Array]:
        theta, y = joint(self.experiment, key, design)
        fit = self.posteriors[0].fit(y, theta, design)
        is_broken = jnp.isnan(flattened(y)).any()
        return fit, jnp.where(is_broken, np.nan, self._score(theta, fit, design))

    def _score(self, theta: PyTree, fit: PosteriorFit, design: PyTree) -> Array:
        posterior, *prior = self.posteriors
        log_q = posterior.log_prob(theta, fit)
        if self.density is None:
            blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), theta)
            log_p = prior[0].log_prob(theta, prior[0].fit((), blank, ()))
        else:
            log_p = self.density.log(theta)
        known = (log_q > -np.inf) & jnp.isfinite(log_p)
        ratio = jnp.where(known, log_q - log_p, -np.inf)
        return jnp.logaddexp(math.log(_FLOOR), math.log1p(-_FLOOR) + ratio)
