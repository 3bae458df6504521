"""The information that an outcome `y` holds about another outcome `z` of the same theta.

If the two are independent given theta, it is the mean of

    log p(y, z) - log p(y) - log p(z),

and each term is an evidence with a proposal of its own. All three are estimated from the same
draws: one from the prior and one from each proposal, weighted by the density of their mixture
(Veach and Guibas 1995). Each is divided by the mean weight, so that their noise cancels where the
information is small.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxnest._inference.importance.integrals import FittedProposal, Integral
from jaxnest._inference.model import log_likelihood, outcome, theta_shapes
from jaxnest._toolkit import Default, Method, Nested, Stage, or_default
from jaxnest._trees import PyTree, stacked, taken
from jaxnest.design._gain.checks import GainChecks
from jaxnest.design._gain.contrastive import log_mean, log_mean_with_own
from jaxnest.design._gain.draws import Outer, Simulation
from jaxnest.design._gain.plans import Plan, ProposalChoice
from jaxnest.design._gain.problems import plan_with_remedy
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.freezing import Round, model_key
from jaxnest.design._model.kinds import bias_of
from jaxnest.design._objectives.checks import ADVICE
from jaxnest.design._objectives.utility import Pooled, PosteriorUtility, Use

_LEAST_BASE = 8  # children, each of which makes up to four draws


def second_experiment(
    experiment: Experiment,
    simulate: Callable[[Array, PyTree], PyTree],
    log_likelihood: Callable[[PyTree, PyTree], Array],
) -> Experiment:
    """Returns the frozen experiment of another outcome of the same theta. It takes no design."""
    second = Experiment(
        experiment.prior,
        lambda key, theta, _: simulate(key, theta),
        lambda z, theta, _: log_likelihood(z, theta),
        experiment.log_prior,
    )
    frozen = Round.of(second, theta_shapes(second), None).within(second)
    return dataclasses.replace(
        frozen,
        simulate=lambda key, theta, _: frozen.simulate(key, theta, None),
        log_likelihood=lambda z, theta, _: frozen.log_likelihood(z, theta, None),  # type: ignore[misc]
    )


def _both(first: Experiment, second: Experiment) -> Experiment:
    """Returns the experiment whose outcome is the pair `(y, z)`."""

    def simulate(key: Array, theta: PyTree, design: PyTree) -> PyTree:
        pairs = zip((first, second), jax.random.split(key), strict=True)
        return tuple(outcome(model, own_key, theta, design) for model, own_key in pairs)

    def total(pair: PyTree, theta: PyTree, design: PyTree) -> Array:
        return sum(  # type: ignore[return-value]
            log_likelihood(model, y, theta, design)
            for model, y in zip((first, second), pair, strict=True)
        )

    return Experiment(first.prior, simulate, total, first.log_prior, gradient=first.gradient)


@dataclasses.dataclass(frozen=True, eq=False)
class InformationUtility(PosteriorUtility):
    """The information about the outcome of `second`, for one model."""

    experiment: Experiment
    second: Experiment
    scale: float = 1.0
    bias: str = ""
    others: tuple[Plan, ...] = ()  # for `z` and for the pair, once `settled_at` has made them

    def settled_at(self, design: PyTree, proposal: ProposalChoice) -> "InformationUtility":
        # A proposal that the user made is one for y alone.
        choice = proposal if isinstance(proposal, str) else None
        models = self.second, _both(self.experiment, self.second)
        others = tuple(
            plan_with_remedy(model, design, choice, None, quiet=True) for model in models
        )
        return dataclasses.replace(self, others=others)

    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        plans = (plan := plan.of_evidence()), *self.others
        integrals = tuple(x.integrals[0] for x in plans)
        stages = _Stages(integrals[2].model, design, integrals)  # type: ignore[arg-type]
        base = max(max(x.base for x in plans) // stages.draws, _LEAST_BASE)
        names = plan.name, self.others[0].name, self._identity
        checked = plan._replace(integrals=integrals, name=names if all(names) else None)
        return Nested(
            [
                Stage(stages.first, stages.value, average="log", counted=True),
                Stage(stages.child, lambda log_terms: log_terms),
            ],
            method=or_default(method, Default(base=2 ** int(math.log2(base)), head=[[0.2]])),
            advice=f"{ADVICE} {plan.remedy}",
            bias=bias_of(self.experiment, self.bias),
            _checks=GainChecks(self.experiment, design, checked, None),
        )

    def pooled(self, key: Array, pool: PyTree, outcomes: int) -> Callable[[Array], Pooled]:
        simulate = jax.vmap(lambda key, theta: outcome(self.second, key, theta, None))
        zs = simulate(jax.random.split(key, outcomes), taken(pool, slice(outcomes)))
        row = jax.vmap(lambda z, theta: log_likelihood(self.second, z, theta, None), (0, None))
        second = jax.nn.softmax(jax.vmap(row, (None, 0))(zs, pool), 0)

        def estimator(weights: Array) -> Pooled:
            # Each y is paired with each z, and r is their joint density over its marginals. The
            # information is the mean of r log r - r + 1 over independent pairs, and a pair from one
            # theta is weighted as a draw of their mixture with the joint law.
            overlap = jnp.dot(weights.T, second, precision="highest")
            r = len(second) * overlap
            terms = (special.xlogy(r, r) - r + 1) / (outcomes - 1 + r)
            # A row and a column each, so that the values vary as much as both y and z make them.
            value = terms.sum(0) + terms.sum(1) - terms.sum() / outcomes
            return Pooled(
                value, jnp.diagonal(weights) * jnp.diagonal(second) / jnp.diagonal(overlap)
            )

        return estimator

    def losses(self, key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
        def loss(key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
            z = outcome(self.second, key, theta, None)
            at = functools.partial(log_likelihood, self.second, z, design=None)
            each = jnp.maximum(jax.vmap(at)(draws) - at(theta), -1e6)
            regret = -jax.nn.logsumexp(log_weights + each)
            # A few draws may all miss a narrow likelihood, and must not swamp the other studies.
            return jnp.minimum(regret, 2) + jnp.log1p(jnp.maximum(regret - 2, 0))

        return jax.vmap(loss)(jax.random.split(key, len(log_weights)), theta, draws, log_weights)

    @functools.cached_property
    def _identity(self) -> object:
        return model_key(self.second, None)


class _State(NamedTuple):
    outer: Outer  # of the pair
    log_likelihoods: list[Array]  # of y and of z, at the outer theta
    fits: list[FittedProposal | None]
    log_weight: Array  # of the outer theta, as an inner draw


@dataclasses.dataclass(frozen=True, eq=False)
class _Stages(Simulation):
    """The two stages at one design. The experiment is the pair's."""

    integrals: tuple[Integral, ...]  # of y, z and the pair

    @property
    def draws(self) -> int:
        """How many thetas a child draws."""
        return 1 + sum(x.mixture is not None for x in self.integrals)

    def first(self, key: Array, _: None) -> _State:
        outer = self.outer(key)
        parts = list(zip(self.integrals, (*outer.y, outer.y), strict=True))
        own = [x.log_factor(y, outer.theta, self.design) for x, y in parts[:2]]
        fits = [x.fit(y, outer.theta, self.design) for x, y in parts]
        return _State(outer, own, fits, self._log_weight(outer.theta, fits))

    def child(self, key: Array, state: _State) -> Array:
        """Returns the logs of the mean weight, and of its products with three likelihoods."""
        key, outer = state.outer.for_child(key)
        keys = iter(jax.random.split(key, self.draws))
        drawn = [(self.integrals[0].unfitted(next(keys), outer.theta), 0.0)]
        for integral, fit in zip(self.integrals, state.fits, strict=True):
            if fit is not None:
                drawn.append(integral.draw(next(keys), outer.theta, fit, self.design))

        def log_terms(theta: PyTree, alone: Array) -> Array:
            y, z = (
                Simulation(x.model, self.design).log_ratio(  # type: ignore[arg-type]
                    theta, outer._replace(y=part, log_likelihood=own)
                )
                for x, part, own in zip(
                    self.integrals, outer.y, state.log_likelihoods, strict=False
                )
            )
            log_weight = jnp.where(alone > -np.inf, self._log_weight(theta, state.fits), -np.inf)
            return log_weight + jnp.stack([0, y, z, y + z])

        return log_mean(jax.vmap(log_terms)(*stacked(drawn)))

    def value(self, state: _State, log_means: Array, count: Array) -> Array:
        log_means = log_mean_with_own(log_means, state.log_weight, self.draws * count)
        weight, y, z, pair = log_means
        information = (pair - y) - (z - weight)
        if state.outer.score is None:
            return information
        return information + state.outer.score_term(information, pair - weight)

    def _log_weight(self, theta: PyTree, fits: list[FittedProposal | None]) -> Array:
        """Returns the log of the prior's density over that of the mixture of all the draws."""
        alone = [
            integral.log_weight(theta, fit, self.design)
            for integral, fit in zip(self.integrals, fits, strict=True)
            if fit is not None
        ]
        # Outside the support, where a weight is 0, `draw` has already ruled its theta out.
        inverses = jnp.stack([0.0, *(jnp.where(x > -np.inf, -x, 0) for x in alone)])
        return -log_mean(inverses)
