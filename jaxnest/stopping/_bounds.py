"""The primal-dual bracket of Andersen and Broadie (2004), and pathwise sensitivities."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import Array

from jaxnest._checks import as_count, as_key, check_signature
from jaxnest._nodes import pytree_node
from jaxnest._reasons import INTERRUPTED, Code, Reason
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    MAX_BASE,
    RARE_DRAWS,
    Bracket,
    Estimate,
    Goal,
    JumpCheck,
    Rounds,
    Snapshot,
    as_draws,
    assembled,
    estimate,
    estimate_to,
    gradient,
    iterate,
    logged,
    run_to,
    subkeys,
    with_remedies,
    with_shortfall,
)
from jaxnest._trees import PyTree
from jaxnest.stopping import _dual as dual
from jaxnest.stopping._basis import Features
from jaxnest.stopping._policy import Policy, given_or_fitted
from jaxnest.stopping._process import Process, Reward, Step

_RTOL, _SECONDS = 1e-3, 120.0  # the defaults
_REMEDIES = dict.fromkeys(
    (Code.slow_decay, Code.heavy_tails, Code.level_limit, Code.infinite_variance),
    "Raise base or max_seconds, or fit a better policy.",
) | {Code.nonfinite: "Check step and reward."}
_LEAST_REACH = 4.0  # of the gap's paths, over the kurtosis of a path's reward
_UNSEEN = Reason(
    Code.rare_event,
    "Some rare paths matter to the value, and the dual drew too few to see the policy's loss on "
    "them. So this may be below the value.",
    "Tighten the tolerance, raise max_seconds, or use jaxnest.stopping.value.",
)
_JUMP = Reason(
    Code.biased_gradient,
    "The reward jumps as the parameters change, as at a digital payoff or a barrier. A path's "
    "derivative leaves out what the jump adds, so this is biased.",
    "Smooth the step, as with jax.nn.sigmoid, or take the difference of two values.",
)


@pytree_node("lower", "upper", "gap", "policy")
@dataclasses.dataclass(frozen=True, repr=False)
class ValueBracket(Bracket):
    """A `jaxnest.Bracket` around the value of a stopping problem.

    Attributes:
        lower: The value of the policy, on paths that it was not fitted to.
        upper: The dual bound: `lower` plus `gap`. It is None if Ctrl-C came before it.
        gap: The duality gap, free of inner-sampling bias, or None with `upper`. It is 0 for an
            optimal policy.
        policy: The fitted policy.
    """

    gap: Estimate | None
    policy: Policy


@ordinary_settings
def bracket(
    key: Array,
    step: Step,
    reward: Reward,
    init: PyTree,
    dates: int,
    *,
    exercise_now: bool = False,
    features: Features | None = None,
    policy: Policy | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    base: int | None = None,
    progress: bool | None = None,
) -> ValueBracket:
    """Bounds the value by a regression policy from below, and by its dual from above.

    Args:
        key: A JAX random key.
        step: `step(key, state, t)` draws the state at date `t`, a traced integer, from the one
            before. All states after `init` must have the same shapes.
        reward: `reward(state, t) -> scalar` is the reward for stopping at date `t`, already
            discounted.
        init: The state at date 0, any pytree.
        dates: The number of dates after date 0. The time grows with its square.
        exercise_now: Whether stopping at date 0, for `reward(init, 0)`, is allowed too.
        features: `features(state, t) -> pytree` gives the regressors of the policy, beside a
            constant. The default is polynomials in the reward and in summaries of the state.
        policy: A policy to use instead of fitting one.
        atol: The half-width that the 95% intervals of the lower bound and of the gap may have. The
            gap itself depends on the policy, and no tolerance narrows it.
        rtol: The same, relative to the lower bound. With neither tolerance, it is 0.001.
        max_seconds: The most time to spend on drawing, by default 120. It leaves out fitting and
            compilation. The lower bound gets up to half.
        base: The least number of inner paths for the dual. It changes the variance, not the mean.
            The default is 256, or 512 beyond 16 dates.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Bracket`. If time ran out or Ctrl-C was pressed, its bounds still hold, and `converged`
        is false.

    Raises:
        ValueError: If a path gives NaN or infinity, or `policy` is of other dates.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, put = jax.random.key(0), jn.models.put(jn.models.Market(), dates=3)
        >>> low, high = jn.stopping.bracket(key, *put, rtol=0.01, base=32).interval(0.999)
        >>> low < put.truth < high
        True
    """
    fit_key, *keys = subkeys(as_key(key), range(4))
    process = Process.of(step, reward, init, dates)
    seconds = _SECONDS if max_seconds is None else max_seconds
    goal = Goal(atol, rtol, seconds, progress).with_tolerance(rtol=_RTOL)
    default = 256 if process.dates <= 16 else 512
    base = as_count("base", default if base is None else base, most=MAX_BASE)
    policy = given_or_fitted(fit_key, process, policy, features, exercise_now)
    return logged(iterate(goal, _bounds(keys, process, policy, exercise_now, base, goal)))


def _bounds(
    keys: list[Array], process: Process, policy: Policy, exercise_now: bool, base: int, goal: Goal
) -> Rounds[ValueBracket]:
    """Yields the lower bound alone, which gets up to half of the time, and then both bounds."""
    lower_key, gap_key, hindsight_key = keys
    own = goal.part(1 / 2, atol=goal.atol, rtol=goal.rtol)
    lower = run_to(lower_key, dual.policy_value(process, policy, exercise_now), own)
    yield Snapshot(ValueBracket(with_shortfall(lower, INTERRUPTED), None, None, policy))
    if goal.clock.is_interrupted:
        return

    lower_seconds, tries = goal.clock.spent, dual.tries_for(process, policy, exercise_now)
    problem = dual.duality_gap(process, policy, exercise_now, base, tries)
    atol = max(goal.tolerance(lower.mean), lower.stderr)
    # The paths that the gap must meet: those that make the value, and any rare ones on which the
    # policy loses much in hindsight. For a rare event, this ratio is its share of the mean.
    hindsight = estimate(hindsight_key, dual.hindsight(process, policy), RARE_DRAWS)
    loses_much = _spread(hindsight) / math.sqrt(max(_kurtosis(hindsight), 1)) > atol
    kurtosis = max(_kurtosis(lower), _kurtosis(hindsight) if loses_much else 0)
    own = goal.part(atol=atol) if atol > 0 else goal.part(max_n=1024)
    gap = run_to(gap_key, problem, own, method=problem.method, seeks_rare_events=loses_much)
    gap = with_remedies(gap, _REMEDIES)

    # A good policy leaves a gap that is zero on most paths. Its tail matters only if it is
    # a real part of the error.
    is_minor = gap.stderr <= lower.stderr / 2 and not gap.nonfinite
    reasons = lower.reasons + ([] if is_minor else gap.reasons)
    # A gap of 0 +- 0 means nothing if its paths were too few to meet those that matter.
    if gap.n * min(tries, 1 / max(float(policy._paying), 1e-9)) < _LEAST_REACH * kurtosis:
        reasons.append(_UNSEEN)
    upper = assembled(
        np.float64(lower.mean + gap.mean),
        np.float64(math.hypot(lower.stderr, gap.stderr)),
        gap.n,
        lower.cost + gap.cost,
        bias="This is an upper bound on the value.",
        diagnostics=reasons,
        shortfall=_shortfall(goal, lower, gap, lower_seconds),
    )
    yield Snapshot(ValueBracket(lower, upper, gap, policy))


def _shortfall(goal: Goal, lower: Estimate, gap: Estimate, lower_seconds: float) -> str | None:
    """Returns why the bracket missed its tolerance, with the time that both of its runs need."""
    reason, wanted = gap.shortfall or lower.shortfall, goal.wanted_stderr(lower.mean)
    if not (reason and reason.code == Code.budget_spent and wanted):
        return reason
    if (stderr := max(lower.stderr, gap.stderr)) <= wanted:  # only too few draws to confirm it
        return Reason(reason.code, "The draws were too few to confirm the bracket.", reason.remedy)
    first = lower_seconds * max(lower.stderr / wanted, 1) ** 2
    second = (goal.clock.spent - lower_seconds) * max(gap.stderr / wanted, 1) ** 2
    return goal.missed(lower.mean, stderr, first + max(first, second))  # the first gets only half


def _spread(result: Estimate) -> float:
    return float(result._replicates("A spread")[0].spread[0])


def _kurtosis(result: Estimate) -> float:
    """Returns the replicates' kurtosis: about 1 / chance for a rare event, and 0 if constant."""
    return float(result._replicates("A kurtosis")[0].kurtosis[0])


@ordinary_settings
def sensitivities(
    key: Array,
    make_contract: Callable[[PyTree], Iterable[Any]],
    parameters: PyTree,
    n: int | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    exercise_now: bool = False,
    features: Features | None = None,
    policy: Policy | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the gradient of the value, such as delta and vega, with standard errors.

    It differentiates each path's reward with its stopping time held fixed. For the optimal policy
    that is exact, by the envelope theorem; a fitted one leaves a small bias. If a path's reward
    jumps as the parameters change, as a digital or a barrier does, the result is unreliable.

    Args:
        key: A JAX random key.
        make_contract: Maps the parameters to `(step, reward, init, dates)`.
        parameters: A pytree of floats.
        n: The number of paths or, beside a tolerance or a time limit, the most.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        exercise_now: Whether stopping at date 0, for `reward(init, 0)`, is allowed too.
        features: `features(state, t) -> pytree` gives the regressors of the policy, beside a
            constant. The default is polynomials in the reward and in summaries of the state.
        policy: A policy to use instead of fitting one.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate` shaped like `parameters`. Given a tolerance, it says whether it `converged`,
        and Ctrl-C returns the draws so far.

    Raises:
        ValueError: If neither `n`, a tolerance nor `max_seconds` is given.
        TypeError: If `parameters` holds no floats.

    Examples:
        >>> import jax, jaxnest as jn
        >>> put = lambda spot: jn.models.put(jn.models.Market(spot=spot), dates=3)
        >>> print(f"{jn.stopping.sensitivities(jax.random.key(0), put, 100.0, 2**16).mean:.2f}")
        -0.35
    """
    fit_key, paths_key = subkeys(as_key(key), range(2))
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    check_signature("make_contract", make_contract, "parameters")
    given = Process.of(*make_contract(parameters))
    fitted = given_or_fitted(fit_key, given, policy, features, exercise_now)
    grad = gradient(
        lambda p: dual.policy_value(Process.of(*make_contract(p)), fitted, exercise_now), parameters
    )

    def rewards(key: Array, parameters: PyTree) -> Array:
        process = Process.of(*make_contract(parameters))
        return process.walk(key, process.reward)

    # The policy's decisions jump too, which the envelope theorem allows for.
    checks = JumpCheck(rewards, parameters, _JUMP)
    return estimate_to(paths_key, dataclasses.replace(grad, _checks=checks), goal)
