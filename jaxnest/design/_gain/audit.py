"""The checks on a user's model that an estimate of its gain reports."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._tracing.traced import compiled
from jaxnest._trees import PyTree, is_concrete, is_float
from jaxnest.design._gradients.checks import gradient_doubts
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment, joint, log_likelihood, outcome, parameters
from jaxnest.design._model.trials import THRESHOLD, each, features, neighbours
from jaxnest.design._proposals.mixtures import Mixture

_PAIRS = 4096
_MISMATCH = (
    "log_likelihood does not match simulate: outcomes are not distributed as it says. Check the "
    "scale of the noise, every term that depends on theta, that it is -inf outside the support, "
    "and that simulate has no noise that it leaves out."
)
_NEGATIVE = "The gain is clearly negative, so log_likelihood does not match simulate. Compare them."
_CONSTANT = (
    "log_prior is not normalised, and its constant could only be estimated to +- {:.1g}, which is "
    "too rough for this standard error. Add the constant to log_prior."
)
_PROPOSAL = (
    "The Proposal's log_prob and log_prior could not be shown to be normalised densities of its "
    'sample and of prior. Check their constants and supports, or use proposal="prior".'
)


@dataclasses.dataclass(frozen=True, eq=False)
class GainAudit:
    """The `Audit` of a gain, or of its gradient."""

    experiment: Experiment
    design: PyTree
    mixture: Mixture | None
    may_be_negative: bool
    for_gradient: bool = False
    _found: dict[str, Array] = dataclasses.field(default_factory=dict, init=False)

    def of_gradient(self) -> "GainAudit":
        return dataclasses.replace(self, for_gradient=True)

    def examine(self) -> None:
        if is_concrete(found := self._of_model()):
            self._found.update(found)

    def doubts(self, mean: PyTree, stderr: PyTree) -> Mapping[str, Any]:
        found = self._of_model()
        if self.for_gradient:
            return found
        if is_concrete((mean, stderr)):  # so that no comparison is compiled
            mean, stderr = np.asarray(mean), np.asarray(stderr)
        if not self.may_be_negative:
            found[_NEGATIVE] = mean + 5 * stderr < -1e-5
        if self.mixture is not None and self.mixture.constant_error:
            error = self.mixture.constant_error
            found[_CONSTANT.format(error)] = stderr < 2 * error
        return found

    def guard(self, mean: Array) -> Array:
        if is_concrete(mean):
            return mean
        simulator = Simulator(self.experiment, self.design)
        zero = jax.custom_jvp(lambda _: jnp.zeros((), mean.dtype))

        @zero.defjvp
        @ordinary_settings
        def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            doubts = gradient_doubts(simulator, primals[0])
            if is_concrete(doubts) and any(doubts.values()):
                raise ValueError(next(message for message, flag in doubts.items() if flag))
            poison = jnp.where(jnp.array([False, *doubts.values()]).any(), np.nan, 0)
            total = sum(poison * x.sum() for x in tangents[0] if is_float(x))
            return zero(*primals), jnp.asarray(total, mean.dtype)

        return mean + zero(simulator.inputs) if simulator.inputs else mean

    def _of_model(self) -> dict[str, Array]:
        def tests() -> dict[str, Array]:
            found = {_MISMATCH: _mismatched(self.experiment, self.design)}
            if self.mixture is not None and self.mixture.is_users:
                found[_PROPOSAL] = _unnormalised(self.experiment, self.design, self.mixture)
            return found

        if self._found:
            return dict(self._found)
        found = compiled(tests, runs_for="a moment")
        return found | (
            doubts_of_gradient(self.experiment, self.design) if self.for_gradient else {}
        )


def doubts_of_gradient(experiment: Experiment, design: PyTree) -> dict[str, Array]:
    """Reasons not to believe the gradient with respect to a design, with flags."""
    leaves, structure = jax.tree.flatten(design)
    moving = [hasattr(x, "dtype") and is_float(x) for x in leaves]

    def tests(arrays: list[Array]) -> dict[str, Array]:
        supply = iter(arrays)
        traced = [next(supply) if moves else x for x, moves in zip(leaves, moving, strict=True)]
        simulator = Simulator(experiment, jax.tree.unflatten(structure, traced))
        return gradient_doubts(simulator, simulator.inputs)

    return compiled(tests, [x for x, moves in zip(leaves, moving, strict=True) if moves])


def _mismatched(experiment: Experiment, design: PyTree) -> Array:
    """Whether the likelihood's odds between two thetas are those of the simulator.

    Each of a pair of thetas simulates an outcome. The likelihood says how likely it is that an
    outcome, or both, came from the other theta, and those chances must be calibrated. No term that
    is free of theta matters here.
    """

    def trial(key: Array, theta: PyTree, rival: PyTree) -> PyTree:
        pair = jax.tree.map(lambda *x: jnp.stack(x), theta, rival)

        def row(key: Array, theta: PyTree) -> tuple[Array, Array]:
            y = outcome(experiment, key, theta, design)
            return features(y), jax.vmap(lambda x: log_likelihood(experiment, y, x, design))(pair)

        ys, table = each(row, jax.random.split(key), pair)
        own, crossed = jnp.diagonal(table), jnp.stack([table[0, 1], table[1, 0]])
        odds = jnp.where(jnp.isfinite(own).all(), own - crossed, np.inf)
        return odds, jnp.sign(ys[0] - ys[1]), jnp.sign(features(theta) - features(rival))

    found = each(
        trial, *neighbours(fixed_key(0x510E527F), functools.partial(parameters, experiment), _PAIRS)
    )
    odds, y_order, theta_order = found
    odds = jnp.where(jnp.isnan(odds), np.inf, odds)
    y_order, theta_order = jnp.nan_to_num(y_order), jnp.nan_to_num(theta_order)

    def off(odds: Array, left: Array, right: Array) -> Array:
        """Of the statistics `left[i] right[j]`, each of which changes sign with the labels."""
        wrong = jax.nn.sigmoid(-jnp.nan_to_num(odds, nan=np.inf))[:, None]
        dot = functools.partial(jnp.dot, precision=lax.Precision.HIGHEST)
        total = dot((wrong * left).T, right)
        variance = dot((wrong * (1 - wrong) * left**2).T, right**2)
        return (jnp.abs(total) > THRESHOLD * jnp.sqrt(variance + 1)).any()

    # One outcome at a time: are the odds too sure or too shy, or do they lean one way?
    singly = odds.T.reshape(-1)
    leaning = jnp.concatenate([theta_order, -theta_order])
    sureness = jnp.clip(singly, -4, 4)[:, None] / 2
    # Both together: do the outcomes differ in a way that the odds know nothing of?
    statistics = jnp.concatenate([sureness, leaning], 1)
    return off(singly, statistics, jnp.ones_like(sureness)) | off(odds.sum(1), y_order, theta_order)


def _unnormalised(experiment: Experiment, design: PyTree, mixture: Mixture) -> Array:
    """For densities, the mean of `p / (p + q)` under `q` is that of `q / (p + q)` under `p`."""

    def trial(key: Array) -> Array:
        keys = jax.random.split(key, 3)
        theta, y = joint(experiment, keys[0], design)
        _, fitted = mixture.fit(y, theta, design)

        def log_odds(x: PyTree) -> Array:
            return jnp.nan_to_num(mixture.log_prior(x), nan=-np.inf) - mixture.log_prob(
                x, fitted, design
            )

        drawn = (
            log_odds(mixture.sample(keys[1], fitted, design)),
            -log_odds(parameters(experiment, keys[2])),
        )
        return jnp.nan_to_num(jax.nn.sigmoid(jnp.stack(drawn)))

    shares = each(trial, jax.random.split(fixed_key(0x1F83D9AB), 4 * _PAIRS))
    total = shares.sum(0)
    error = jnp.sqrt(len(shares) * (shares[:, 0] - shares[:, 1]).var() + 1)
    undecided = (total.min() < 100) & (not mixture.prior_is_checked)
    return (jnp.abs(total[0] - total[1]) > THRESHOLD * error) | undecided
