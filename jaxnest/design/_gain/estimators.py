"""Expected information gain as a nested expectation.

The gain is `E[log p(y | theta) - log p(y)]`, and `p(y)` is an inner mean of importance weights.
The outer theta joins that mean, as in prior contrastive estimation (Foster et al. 2020). This
leaves the limit unchanged and bounds each term, so the multilevel differences of Goda, Hironaka,
Kitade and Foster (2022) stay small. Weights are taken relative to the outer likelihood, in logs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._checks import check_choice, check_like
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import READ, Estimate, Method, Nested, NestedMC, Stage, estimate, gradient
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._tracing.tangents import score_factor, tangent_only
from jaxnest._trees import PyTree, array_parts, is_concrete, tree_where
from jaxnest.design._gain.audit import GainAudit
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment, joint, log_likelihood, parameters
from jaxnest.design._model.trials import each
from jaxnest.design._proposals import mixtures as proposals
from jaxnest.design._proposals.mixtures import Mixture, ProposalChoice

Bound = Literal["lower", "upper"] | None

_BASELINE_DRAWS = 32
_ADVICE = (
    "For information gain: NaN means that log_likelihood was NaN, or called a simulated outcome "
    "impossible. Slow or heavy-tailed corrections mean that the gain is too large for the "
    'proposal: give log_prior or a Proposal, or bracket it with bound="lower" and bound="upper".'
)


class _Outer(NamedTuple):
    theta: PyTree
    y: PyTree
    log_likelihood: Array
    share: Array  # of the prior in the proposal
    fitted: PyTree
    log_weight: Array  # of the outer theta, as an inner draw
    score: Array | None  # its derivative weights the gain
    moves: tuple[()] | None  # None if nothing can be differentiated


@ordinary_settings
def problem(
    experiment: Experiment,
    design: PyTree,
    *,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
) -> Nested:
    """The expected information gain as a `Nested`, for `run`, `tune` and `diagnose`.

    The arguments are those of `eig`.
    """
    return problems(experiment, proposal, bound, method)(design)


@ordinary_settings
def eig(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int,
    *,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
) -> Estimate:
    """The expected information gain of a design, in nats. `jax.grad` of `.mean` is unbiased.

    It works under `jit` and `vmap`. There an impossible outcome gives NaN and an unreliable
    result, since nothing can be raised.

    Args:
        key: A JAX key.
        experiment: The model.
        design: A pytree, such as measurement times or the weights of a policy.
        n: The number of simulated experiments.
        proposal: `"prior"`, `"laplace"` or a `Proposal`. The default is Laplace's if the
            experiment has a `log_prior` that is a density. The prior serves up to about 4 nats.
        bound: For gains too large to estimate without bias: `"lower"` is the contrastive bound,
            and `"upper"` is nested Monte Carlo.
        method: A `READ`, perhaps from `tune`. For a bound, `NestedMC(inner draws)`, by default
            1,024. `NestedMC` alone gives the upper bound.

    Example:
        >>> import jax, jaxnest as jn
        >>> gain = jn.design.eig(jax.random.key(0), jn.models.log_normals(), 1.048, 100_000)
        >>> print(f"{gain.mean:.1f}")
        0.5
    """
    nested = problem(experiment, design, proposal=proposal, bound=bound, method=method)
    return _checked(estimate(key, nested, n), key, experiment, design, n)


@ordinary_settings
def eig_gradient(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int,
    *,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
) -> Estimate:
    """The gradient of `eig(...).mean` with respect to the design, with its standard error."""
    nested = gradient(problems(experiment, proposal, bound, method), design)
    return _checked(estimate(key, nested, n), key, experiment, design, n)


def _checked(
    result: Estimate, key: Array, experiment: Experiment, design: PyTree, n: int
) -> Estimate:
    if is_concrete(result) and result.nonfinite > 0:
        refuse_impossible_outcomes(key, experiment, design, n)
    return result


def refuse_impossible_outcomes(key: Array, experiment: Experiment, design: PyTree, n: int) -> None:
    """Replays the outer draws of an estimate, and raises if the likelihood rules one out."""

    design = as_design(design)

    def impossible(key: Array, _: None) -> Array:
        theta, y = joint(experiment, key, design)
        return log_likelihood(experiment, y, theta, design) == -jnp.inf

    share = estimate(key, Nested([Stage(impossible, lambda flag: flag)]), n).mean
    if share > 0:
        raise ValueError(
            f"log_likelihood is -inf for {float(share):.2%} of the outcomes at the very theta that "
            "simulated them, so it calls them impossible. simulate and log_likelihood must "
            "describe the same model. If the density only underflows, compute it in log space."
        )


def as_design(design: PyTree) -> PyTree:
    """The design with arrays for its numbers. A network's other leaves stay as they are."""
    arrays, restore = array_parts(design)
    return restore(arrays)


def problems(
    experiment: Experiment, proposal: ProposalChoice, bound: Bound, method: Method | None
) -> Callable[[PyTree], Nested]:
    """The function from a design to its problem."""
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must be an Experiment, got {type(experiment).__name__}.")
    check_choice("bound", bound, (None, "lower", "upper"))
    if isinstance(method, NestedMC):
        bound = bound or "upper"
    elif bound and method is not None:
        raise ValueError("A bound has a fixed number of inner draws. Use method=NestedMC(draws).")
    # The contrastive form is a lower bound only if the outer theta is one draw among equals.
    mixture = proposals.choose(experiment, proposal, blind=bound == "lower")
    if method is None:
        fitted = mixture is not None and experiment.nuisance is None
        method = NestedMC(1024) if bound else READ(base=8 if fitted else 32, head=[[0.2]])

    def at(design: PyTree) -> Nested:
        design = as_design(design)
        gain = _Gain(experiment, design, mixture, bound)
        outer = Stage(gain.outer, gain.value, average="log", counted=True)
        bias = f"This is the {bound} bound on the gain, not the gain." if bound else ""
        stages = [outer, Stage(gain.inner, lambda log_weights: log_weights)]
        loose = bound == "lower" and (mixture is not None or experiment.nuisance is not None)
        audit = GainAudit(experiment, design, mixture, may_be_negative=loose)
        return Nested(stages, method=method, advice=_ADVICE, bias=bias, _audit=audit)

    return at


@dataclasses.dataclass(frozen=True, eq=False)
class _Gain:
    """The two stages."""

    experiment: Experiment
    design: PyTree
    mixture: Mixture | None
    bound: Bound

    def outer(self, key: Array, _: None) -> _Outer:
        prior_key, outcome_key = jax.random.split(key)
        theta = parameters(self.experiment, prior_key)
        check_draws_from_key("prior", self.experiment.prior, key)
        check_draws_from_key(
            "simulate", lambda k, t: self.experiment.simulate(k, t, self.design), key, theta
        )
        simulator = Simulator(self.experiment, self.design)
        y, score = simulator.draw(outcome_key, theta)
        own = log_likelihood(self.experiment, y, theta, self.design)
        score = own if simulator.rule == "score" else score
        moves = () if simulator.inputs else None
        if self.mixture is None:
            return _Outer(
                theta, y, own, jnp.ones_like(own), None, jnp.zeros_like(own), score, moves
            )
        # The limit is the same for every proposal, so its dependence on the design can be ignored.
        y_fixed, theta_fixed = lax.stop_gradient((y, theta))
        share, fitted = lax.stop_gradient(
            self.mixture.fit(y_fixed, theta_fixed, self._fixed_design())
        )
        return _Outer(
            theta, y, own, share, fitted, self._log_weight(theta, share, fitted), score, moves
        )

    def inner(self, key: Array, outer: _Outer) -> list[Array]:
        """Log weights whose means estimate `p(y)` and, with nuisance, `p(y | target)`."""
        log_weights = []
        if self.experiment.nuisance is not None:
            key, nuisance_key = jax.random.split(key)
            redrawn = self.experiment.nuisance(nuisance_key, outer.theta)
            check_like("The result of nuisance", redrawn, outer.theta, "theta")
            log_weights.append(self._log_ratio(redrawn, outer))
        if self.mixture is None:
            return [self._log_ratio(self.experiment.prior(key), outer), *log_weights]

        coin_key, prior_key, proposal_key = jax.random.split(key, 3)
        proposed = self.mixture.sample(proposal_key, outer.fitted, self._fixed_design())
        check_like("The proposal's sample", proposed, outer.theta, "theta")
        theta = tree_where(
            jax.random.uniform(coin_key) < outer.share, self.experiment.prior(prior_key), proposed
        )
        log_weight = self._log_weight(theta, outer.share, outer.fitted)
        theta = tree_where(log_weight == -jnp.inf, outer.theta, theta)  # outside the support
        return [log_weight + self._log_ratio(theta, outer), *log_weights]

    def value(self, outer: _Outer, log_means: list[Array], count: Array) -> Array:
        def contrastive(log_mean: Array, own: Array) -> Array:
            # log((exp(own) + count exp(log_mean)) / (count + 1)), exact near a gain of zero.
            top = lax.stop_gradient(jnp.maximum(log_mean, own))
            return top + jnp.log(
                (jnp.exp(own - top) + count * jnp.exp(log_mean - top)) / (count + 1)
            )

        evidence, *given_target = log_means
        gain = -(evidence if self.bound == "upper" else contrastive(evidence, outer.log_weight))
        for log_mean in given_target:
            gain += (
                log_mean if self.bound == "lower" else contrastive(log_mean, jnp.zeros_like(gain))
            )
        if outer.score is not None:
            gain += tangent_only((gain - self._baseline()) * (score_factor(outer.score) - 1))
        return gain

    def _fixed_design(self) -> PyTree:
        arrays, restore = array_parts(self.design)
        return restore(lax.stop_gradient(arrays))

    def _log_weight(self, theta: PyTree, share: Array, fitted: PyTree) -> Array:
        """The log of the prior's density over the mixture's."""
        assert self.mixture is not None
        log_p = self.mixture.log_prior(theta)
        log_q = self.mixture.log_prob(theta, fitted, self._fixed_design())
        inside = log_p > -jnp.inf  # false for NaN, as from the log of a negative number
        excess = jnp.where(inside, log_q, 0) - jnp.where(inside, log_p, 0)
        log_weight = -jnp.logaddexp(jnp.log(share), jnp.log1p(-share) + excess)
        return jnp.where(share == 1, 0, jnp.where(inside, log_weight, -jnp.inf))

    def _log_ratio(self, theta: PyTree, outer: _Outer) -> Array:
        """The log of the likelihood of `theta` over that of the outer theta."""
        value = lax.stop_gradient(log_likelihood(self.experiment, outer.y, theta, self.design))
        if outer.moves is None:
            return value - outer.log_likelihood
        # At a likelihood of zero the derivative is often NaN, and a weight of zero would not
        # remove it. So the derivative is taken at a theta that is known to be possible.
        safe = tree_where(value == -jnp.inf, outer.theta, theta)
        slope = tangent_only(log_likelihood(self.experiment, outer.y, safe, self.design))
        return value + slope - outer.log_likelihood

    def _baseline(self) -> Array:
        """A rough gain from a few fixed draws, which are independent of the replicates."""
        design = self._fixed_design()
        keys = jax.random.split(fixed_key(0x6A09E667), _BASELINE_DRAWS)
        thetas, ys = each(lambda key: joint(self.experiment, key, design), keys)
        row = jax.vmap(
            lambda y, theta: log_likelihood(self.experiment, y, theta, design), (None, 0)
        )
        table = jax.vmap(row, (0, None))(ys, thetas)
        gain = (jnp.diagonal(table) - jax.nn.logsumexp(table, 1)).mean() + math.log(_BASELINE_DRAWS)
        return lax.stop_gradient(jnp.where(jnp.isfinite(gain), gain, 0))
