"""The draws that every objective starts from: a simulated experiment, and thetas to explain it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.batching import each
from jaxnest._inference.importance.defensive import Simulated
from jaxnest._inference.importance.integrals import FittedProposal, Integral
from jaxnest._inference.model import joint, log_likelihood, parameters, without_gradient
from jaxnest._inference.population.cohort import with_new_points
from jaxnest._settings import fixed_key
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._tracing.tangents import score_factor, tangent_only
from jaxnest._trees import PyTree, tree_where
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.kinds import kind_of


class Controls(NamedTuple):
    """What the linearised model says of the noise in one inner mean of a simulated experiment."""

    term: Array  # of the gain of the numbers that this mean draws, with the mean 0
    log_weight: Array  # the outer theta's control weight


class Outer(NamedTuple):
    """One simulated experiment, with the proposals that were fitted to its outcome."""

    theta: PyTree
    y: PyTree
    log_likelihood: Array
    fits: list[FittedProposal | None]
    log_weights: list[Array]  # of the outer theta, as an inner draw of each mean
    score: Array | None  # its derivative weights the value
    moves: tuple[()] | None  # None if nothing can be differentiated
    is_held: tuple[()] | None  # None unless the score is the outcome's whole part in a gradient
    controls: Sequence[Controls] = ()  # for each mean, or none

    def for_child(self, key: Array) -> tuple[Array, "Outer"]:
        """Gives an inner draw its own estimate of a population's likelihood. Returns its key."""
        key, y = with_new_points(key, self.y)
        return key, self._replace(y=y)

    def score_term(self, advantage: Array, log_evidence: Array | None = None) -> Array:
        """Returns a zero whose derivative is the score times a value less its baseline.

        `log_evidence` is the log of the inner mean of the likelihood, relative to the outer
        theta's. If the outcome is held, the derivative of that is the score's posterior mean, which
        varies less.
        """
        assert self.score is not None
        is_averaged = log_evidence is not None and self.is_held is not None
        score = self.score + log_evidence if is_averaged else self.score  # type: ignore[operator]
        return tangent_only(advantage * (score_factor(score) - 1))


class Weighed(NamedTuple):
    """Inner draws along axis 0. Their weights include the likelihood, over the outer theta's."""

    keys: Array
    thetas: PyTree
    log_weights: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """An experiment at one design."""

    experiment: Experiment
    design: PyTree

    def outer(
        self, key: Array, integrals: tuple[Integral, ...] = (), *, controlled: bool = False
    ) -> Outer:
        """Draws theta and an outcome that has the right gradient, and fits the proposals to it.

        If it is `controlled`, it also has the control variates of a gain, where there are any.
        """
        prior_key, outcome_key = jax.random.split(key)
        theta = parameters(self.experiment, prior_key)
        check_draws_from_key("prior", self.experiment.prior, key)
        check_draws_from_key(
            "simulate", lambda k, t: self.experiment.simulate(k, t, self.design), key, theta
        )
        simulator = Simulator(self.experiment, self.design)
        moves, is_held = (() if flag else None for flag in (simulator.inputs, simulator.is_held))
        if controlled and (functions := controlling(integrals)) and simulator.rule == "pathwise":
            # With one key, each makes the same outcome.
            found = [simulate(outcome_key, theta, self.design) for simulate in functions]
            own = log_likelihood(self.experiment, y := found[0].y, theta, self.design)
            outer = Outer(theta, y, own, [], [], None, moves, None, controls := list[Controls]())
            for integral, (_, share, fitted, term) in zip(integrals, found, strict=True):
                fit = integral.following(FittedProposal(share, fitted), theta)
                assert fit is not None
                outer.fits.append(fit)
                weight, control = integral.log_weights(theta, fit, self.design)
                outer.log_weights.append(weight.astype(own.dtype))
                controls.append(Controls(term, control.astype(own.dtype)))
            return outer
        y, score = simulator.draw(outcome_key, theta)
        own = log_likelihood(self.experiment, y, theta, self.design)
        score = own if simulator.rule == "score" else score
        fits = [integral.fit(y, theta, self.design) for integral in integrals]
        if simulator.rule == "pathwise":
            fits = [x.following(fit, theta) for x, fit in zip(integrals, fits, strict=True)]
        log_weights = [
            integral.log_weight(theta, fit, self.design).astype(own.dtype)
            for integral, fit in zip(integrals, fits, strict=True)
        ]
        return Outer(theta, y, own, fits, log_weights, score, moves, is_held)

    def log_ratio(self, theta: PyTree, outer: Outer) -> Array:
        """Returns the log of the likelihood of `theta` over that of the outer theta."""
        value = lax.stop_gradient(log_likelihood(self.experiment, outer.y, theta, self.design))
        if outer.moves is None:
            return value - outer.log_likelihood
        # At a likelihood of zero the derivative is often NaN, and a weight of zero would not
        # remove it. So the derivative is taken at a theta that is known to be possible.
        safe = tree_where(value == -jnp.inf, outer.theta, theta)
        grad = tangent_only(log_likelihood(self.experiment, outer.y, safe, self.design))
        return value + grad - outer.log_likelihood

    @property
    def thetas_per_child(self) -> int:
        """How many thetas a child draws for each mean."""
        return kind_of(self.experiment).thetas_per_child

    def thetas_in(self, children: Array) -> Array:
        """Returns how many thetas so many children draw. For one each, it traces no product."""
        return children * self.thetas_per_child if self.thetas_per_child > 1 else children

    def several(self, key: Array, outer: Outer, integrals: Sequence[Integral]) -> list[Weighed]:
        """Draws a child's thetas for each mean. One `vmap` weighs all, so they share any solves."""
        drawn = []
        for index, (integral, fit) in enumerate(zip(integrals, outer.fits, strict=False)):
            count = 1 if integral.keeps_theta else self.thetas_per_child
            keys = jax.random.split(jax.random.fold_in(key, index), count)
            draw = functools.partial(integral.draw, theta=outer.theta, fit=fit, design=self.design)
            drawn.append(Weighed(keys, *jax.vmap(draw)(keys)))
        informed = [x.thetas for x, y in zip(drawn, integrals, strict=True) if y.is_informed]
        thetas = jax.tree.map(lambda *x: jnp.concatenate(x), *informed)
        log_ratios = jax.vmap(lambda theta: self.log_ratio(theta, outer))(thetas)
        ends = np.cumsum([len(x.keys) for x in drawn[: len(informed)]])
        for index, part in enumerate(jnp.split(log_ratios, ends[:-1])):
            drawn[index] = drawn[index]._replace(log_weights=drawn[index].log_weights + part)
        return drawn

    def baseline_table(self, draws: int) -> tuple[PyTree, Array]:
        """Returns a few fixed thetas, and the log-likelihood of outcome `i` under theta `j`.

        They are independent of the replicates, so a rough value from them can be a baseline.
        """
        design = without_gradient(self.design)
        keys = jax.random.split(fixed_key(0x6A09E667), draws)
        thetas, ys = each(lambda key: joint(self.experiment, key, design), keys)
        row = jax.vmap(
            lambda y, theta: log_likelihood(self.experiment, y, theta, design), (None, 0)
        )
        return thetas, jax.vmap(row, (0, None))(ys, thetas)


def controlling(integrals: tuple[Integral, ...]) -> list[Callable[..., Simulated]]:
    """Returns each mean's `simulate`, which gives its control variates, if they all have one."""
    found = [x.mixture.simulate for x in integrals if x.mixture and x.mixture.simulate]
    return found if len(found) == len(integrals) else []


def as_baseline(value: Array) -> Array:
    """Returns a rough value without a derivative, or 0 if it is not finite."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0))
