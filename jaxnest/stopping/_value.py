"""`value`: a regression policy's value plus its regrets, as `_regret` derives it."""

import functools
import math
import operator
import time
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest._checks import as_key
from jaxnest._reasons import Code, Reason, out_of_precision, with_figures
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    GROUPS,
    RARE_DRAWS,
    Estimate,
    Goal,
    assembled,
    generator,
    is_heavy,
    logged,
    mean_and_error,
    on_all_cores,
    subkeys,
    to_goal,
)
from jaxnest._trees import PyTree, is_concrete
from jaxnest.stopping._basis import Features
from jaxnest.stopping._pilot import pilot
from jaxnest.stopping._policy import Policy, given_or_fitted
from jaxnest.stopping._process import Process, Reward, Step
from jaxnest.stopping._regret import SCREENING_PATHS, Counts, Rates, Regrets

_RTOL = 2e-3  # the default; half of it takes up to four times the paths
# Paths in the first round, and with their visits' in a batch. A smaller first round plans the next
# on noise. A larger batch overruns a time limit, and a smaller one adds overhead.
_FIRST, _BATCH_PATHS = 2**14, 2**21
_MAX_BATCHES = 8  # in a round; fewer leave cores idle, and more delay the next check of the goal
_LEAST_PATHS = 8 * RARE_DRAWS  # a rare state is the marked one on only some of its paths
_QUIET_PATHS = 2**24  # that are searched for one whose reward differs; fewer miss a rare reward
_MAX_SEARCH = 2**27  # paths, for states to visit; it ends the search where almost no path has one
# Visits before stopping, and to be believed. With fewer, a small standard error may be luck; more
# cost time at a loose tolerance.
_VISITS, _FEW_VISITS = 250, 80
# A total regret of one standard error should get this many visits by hindsight. Until it does, the
# standard error includes the regret that would get `_UNSEEN` of them. With fewer, a regret that no
# visit met may lie outside the interval; more cost time.
_SOUGHT, _UNSEEN = 4.0, 1.5
# The work of the search by hindsight, over that of the first paths. With more, it takes most of the
# time; with less, the regret that it may have missed keeps the standard error high.
_MAX_HINDSIGHT_WORK = 8.0
_HEAVY = Reason(
    Code.heavy_tails,
    "The regrets are heavy-tailed: a few paths carry the whole variance.",
    "Use jaxnest.stopping.bracket, or a better policy.",
)
_FEW = Reason(
    Code.too_few_draws,
    "Only {} states near the exercise boundary were visited.",
    "Raise max_seconds.",
)
_CAPPED = Reason(
    Code.level_limit,
    "A state reached the largest level, so the levels beyond it are missing.",
    "Use jaxnest.stopping.bracket, or a better policy.",
)
_BELOW_FLOOR = Reason(
    Code.reward_below_floor,
    "The policy never stops for the least reward that it was fitted on, and that state's regret "
    "is taken to be 0. But lower rewards occur.",
    "Fit the policy to this problem, on more paths.",
)
_CONSTANT = Reason(
    Code.no_variation,
    "Every path had the same reward, so the standard error says nothing about events too rare to "
    "have been drawn.",
    "Unless the value is constant, use importance sampling.",
)
_TIE = (
    "This is the larger of the reward now and an estimate that is near it, so it is a little high."
)


@ordinary_settings
def value(
    key: Array,
    step: Step,
    reward: Reward,
    init: PyTree,
    dates: int,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    exercise_now: bool = False,
    features: Features | None = None,
    policy: Policy | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the value of stopping optimally, without bias, for many dates.

    It is a fitted policy's value, plus an estimate of that policy's regret. A poor policy costs
    variance. If that leaves the result unreliable, use `bracket`.

    Args:
        key: A JAX random key.
        step: `step(key, state, t)` draws the state at date `t`, a traced integer, from the one
            before. All states after `init` must have the same shapes.
        reward: `reward(state, t) -> scalar` is the reward for stopping at date `t`, already
            discounted.
        init: The state at date 0, any pytree.
        dates: The number of dates after date 0.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the value. With no tolerance and no time limit, it is 0.002.
        max_seconds: The sampling time, which leaves out fitting and compilation. The batches under
            way are finished. Without it, a tolerance that needs over ten minutes is given up.
        exercise_now: Whether stopping at date 0, for `reward(init, 0)`, is allowed too.
        features: `features(state, t) -> pytree` gives the regressors of the policy, beside a
            constant. The default is polynomials in the reward and in summaries of the state.
        policy: A policy to use instead of fitting one.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate`. If time ran out or Ctrl-C was pressed, it holds the draws so far, and
        `converged` is false.

    Raises:
        ValueError: If a path gives NaN or infinity, or `policy` is of other dates.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, put = jax.random.key(0), jn.models.put(jn.models.Market(), dates=3)
        >>> print(f"{jn.stopping.value(key, *put, atol=0.03).mean:.1f}")
        8.2
    """
    process = Process.of(step, reward, init, dates)
    goal = Goal(atol, rtol, max_seconds, progress).or_default(rtol=_RTOL)
    if not is_concrete((key := as_key(key), process.init)):
        raise TypeError("value loops on the host, so it cannot be traced. Use sensitivities.")
    fit_key, key = subkeys(key, range(2))
    regrets = Regrets(process, given_or_fitted(fit_key, process, policy, features, False))
    now = float(process.reward(process.init, 0)) if exercise_now else -math.inf
    return logged(to_goal(goal, _ValueRun(generator(key), regrets, goal, now), "paths"))


class _Batch(NamedTuple):
    """Sums over some paths from the start."""

    groups: np.ndarray  # of the rewards and the weighted regrets
    visits: int
    hindsight: float
    hindsight_variance: float  # the sum of squares of the regrets that mostly hindsight found


class _ValueRun:
    """The state of one call."""

    def __init__(self, rng: np.random.Generator, regrets: Regrets, goal: Goal, now: float) -> None:
        """Runs the pilot. `now` is the reward for stopping at date 0, or else -inf."""
        self._now = now
        self._rng, self._regrets, self._pilot = rng, regrets, pilot(rng, regrets)
        self.n, self.counts, self._sums = 0, Counts(), _Batch(np.zeros(GROUPS), 0, 0.0, 0.0)
        self._more, self._met = _FIRST, math.inf
        self._exposure = 0.0  # the visits by hindsight that a unit of total regret has had
        means, cost = self._pilot.means, self._pilot.cost
        spread, wanted = math.sqrt(means.variance), goal.wanted_stderr(means.cash)
        enough = max((spread / wanted) ** 2, _FIRST) if wanted else _LEAST_PATHS
        planned = max(enough, _LEAST_PATHS)
        # For a very good policy the best rate is too low to be believed, so visits get a share of
        # the work. Paths beyond those that the tolerance needs only search for rare events.
        least = max(1.2 * _VISITS / planned, 0.5 / cost) / (means.score + 1e-30)
        best = min(self._pilot.best_rate, 1 / (means.score + 1e-30))  # at most one visit a path
        self._rates = Rates(max(best * enough / planned, least), 0.0)
        self._raise_hindsight(_SOUGHT / (wanted or spread / planned**0.5 or 1e-30) / planned)
        self._began = time.monotonic()

    @property
    def mean(self) -> float:
        """The estimate of the value of going on from date 0."""
        return float(self._sums.groups.sum() / self.n)

    @property
    def stderr(self) -> float:
        """The noise, with the regret that the visits so far could have missed."""
        return math.hypot(self._noise, _UNSEEN / self._exposure if self._sums.hindsight else 0)

    def advance(self) -> None:
        """Draws a round of paths."""
        each = self.counts.paths / self.n if self.n else 1
        size = min(self._more / 2, _BATCH_PATHS / each, self._regrets.lanes)
        size = GROUPS * max(int(size) // GROUPS, 1)
        count = int(np.clip(2 * math.ceil(self._more / size / 2), 2, _MAX_BATCHES))
        batches = on_all_cores(functools.partial(self._batch, size), self._rng.spawn(count))
        for batch, counts in batches:
            self._sums = _Batch(*map(operator.add, self._sums, batch))
            self.counts = self.counts + counts
        self.n += size * count
        self._exposure += size * count * self._rates.hindsight

    def planned(self, goal: Goal) -> str | None:
        """Plans the next round and returns None, or else returns as `Goal.shortfall` does."""
        n, stderr, wanted = self.n, self.stderr, goal.wanted_stderr(self.mean)
        pace = time.monotonic() - self._began
        # One large draw is diluted by going on, with up to four times the paths.
        self._met = min(self._met, n) if stderr <= wanted else self._met
        is_early = (
            n < (_QUIET_PATHS if self._is_constant else _LEAST_PATHS)
            or (self._has_few(_VISITS) and n < _MAX_SEARCH and not self._is_constant)
            or (stderr <= wanted and is_heavy(self._sums.groups) and n < 4 * self._met)
        )
        shortfall = goal.shortfall(self.mean, stderr, pace, is_early=is_early)
        growth = min(stderr / wanted, 2) ** 2 if wanted and not is_early else 2
        self._more = int(n * min(max(1.03 * growth - 1, 0.05), 1, goal.seconds_left / pace))
        target = wanted or self._noise or 1e-30
        planned = max(n * (self._noise / target) ** 2, _LEAST_PATHS, 2 * n)
        is_main_noise = self._sums.hindsight_variance > (n * self._noise) ** 2 / 2
        rate = (_SOUGHT / target - self._exposure) / (planned - n)
        self._raise_hindsight(max(rate, 2 * self._rates.hindsight * is_main_noise))
        return shortfall

    def result(self, shortfall: str) -> Estimate:
        """Returns the estimate as it stands."""
        spacing = float(np.spacing(self._regrets.dtype(abs(self.mean))))
        is_rounded = 0 < self._noise * math.sqrt(self.n) < 2 * spacing
        diagnostics = {
            out_of_precision("The reward", self._regrets.dtype): is_rounded,
            _CONSTANT: self._is_constant,
            _HEAVY: is_heavy(self._sums.groups),
            with_figures(_FEW, self._sums.visits): self._has_few(_FEW_VISITS),
            _CAPPED: self.counts.capped > 0,
            _BELOW_FLOOR: self.counts.below_floor > 0 and self._regrets.rests_on_the_floor,
        }
        bias = _TIE if abs(self._now - self.mean) < 4 * self.stderr else ""
        stderr = self.stderr * (bool(bias) or self.mean > self._now)
        mean, cost = np.float64(max(self.mean, self._now)), self.counts.paths
        return assembled(
            mean,
            np.float64(stderr),
            self.n,
            cost,
            bias=bias,
            diagnostics=diagnostics,
            shortfall=shortfall,
        )

    def _batch(self, n: int, rng: np.random.Generator) -> tuple[_Batch, Counts]:
        tuning = self._pilot.tuning
        paths = self._regrets.from_the_start(rng, n, tuning.width)
        own = tuning._replace(rates=self._rates)
        chosen, weight, is_far = self._regrets.visited(rng, paths, own, screens=True)
        counts = Counts(paths=n, below_floor=int(paths.below_floor.sum()))
        regrets = weight * self._regrets.estimates(rng, paths.mark.taken(chosen), tuning, counts)
        values, hindsight = paths.cash.astype(float), paths.hindsight
        values[chosen] += regrets
        sums = values.reshape(-1, GROUPS).sum(0), len(chosen), hindsight.sum()
        return _Batch(*sums, (regrets[is_far] ** 2).sum()), counts

    def _raise_hindsight(self, rate: float) -> None:
        hindsight = self._sums.hindsight / self.n if self.n else self._pilot.means.hindsight
        # A large hindsight is rare, and gets one visit at most. So the smaller mean sets the cost.
        each = SCREENING_PATHS + self._pilot.cost / 8  # about one in eight passes the screening
        work = each * min(hindsight, self._pilot.means.hindsight or hindsight)
        rate = min(rate, _MAX_HINDSIGHT_WORK / work) if work else rate
        self._rates = self._rates._replace(hindsight=max(rate, self._rates.hindsight))

    def _has_few(self, visits: int) -> bool:
        return self._regrets.dates > 1 and self._sums.visits < visits

    @property
    def _noise(self) -> float:
        return mean_and_error(self._sums.groups * GROUPS / self.n)[1]

    @property
    def _is_constant(self) -> bool:
        return not np.ptp(self._sums.groups)
