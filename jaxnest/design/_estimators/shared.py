"""The gains of several designs, from outcomes that share their inner draws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._cache import Cache
from jaxnest._checks import as_count, as_key
from jaxnest._reasons import Code, Reason
from jaxnest._toolkit import Effort, Estimate, Goal, logged, subkeys, to_goal, with_diagnostics
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._estimators.shared_pool import SharedPool
from jaxnest.design._gain.checks import GainChecks
from jaxnest.design._gain.contrastive import middle_estimate, middle_of_bounds
from jaxnest.design._gain.plans import check_proposal, plan_for
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.freezing import identity

ATOL, RTOL = 1e-3, 0.01  # the default tolerance of a gain
_GROUP = 4096  # outcomes that share a pool, if their total is not known beforehand
_POOLS = Cache(4)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The gains of several designs, or their values under an objective, from the same draws.

    Attributes:
        gain: The gain of each candidate, along axis 0.
        best: The index of the largest estimate. Among near equals, that estimate is a little high.
        behind: How far each gain is below that one. Its errors are those of the differences.
    """

    gain: Estimate
    best: int
    behind: Estimate

    @property
    def converged(self) -> bool:
        """False if the call ended before its tolerance. `gain.shortfall` says why."""
        return self.gain.converged


def compare_gains(key: Array, experiment: Experiment, candidates: PyTree, goal: Goal) -> Comparison:
    """Does the work of `compare` for the information gain."""
    check_experiment(experiment)
    check_proposal("prior", experiment)
    key, (numbers, restore) = as_key(key), array_parts(candidates)
    n = None if goal.max_n is None else as_count("n", goal.max_n, least=2)
    if experiment.nuisance is not None:
        raise ValueError("Draws of a nuisance cannot be shared. Use eig with another proposal.")
    count_of(numbers)
    model = is_concrete((key, numbers)) and identity(experiment, candidate(numbers, restore, 0))
    if not model:
        raise TypeError(
            "Shared solves are counted on the host, so they cannot be traced or "
            "differentiated. Use another proposal."
        )
    # Tracing a solver for a pool takes longer than most runs.
    contents = tuple(np.asarray(x).tobytes() for x in jax.tree.leaves(numbers))
    size = n if n and goal.is_fixed else _GROUP
    pool = _POOLS.get(
        (model, contents, size), lambda: SharedPool(experiment, numbers, restore, size)
    )
    groups = _Groups(key, pool, goal)
    gain = to_goal(goal, groups, "outcomes")

    middle, gap, diagnostics = groups.draws(gain.n)
    best = int(np.argmax(gain.mean))
    plan = plan_for(experiment, "prior", blind=(False, False))
    checks = GainChecks(experiment, candidate(numbers, restore, best), plan, None)
    found = checks.diagnostics(gain.mean[best], gain.stderr[best], Effort(gain.n, [], []))
    slack = np.where(np.arange(len(gap)) == best, 0, np.maximum(gap, gap[best]) / 2)
    behind = middle_estimate(middle[best] - middle, slack, gain.cost, diagnostics, gain.shortfall)
    gain, behind = (with_diagnostics(x, found) for x in (gain, behind))
    return Comparison(gain if goal.is_fixed else logged(gain), best, behind)


class _Groups:
    """The state of one call. Each round draws a group of outcomes, with a pool of its own."""

    def __init__(self, key: Array, pool: SharedPool, goal: Goal) -> None:
        self._key, self._pool, self._goal, self._n = key, pool, goal, 0
        self._groups: list[tuple[np.ndarray, np.ndarray, int]] = []
        # The outcomes that there will be in all, whose noise the gap of a pool must be below.
        self._planned: float = goal.max_n if goal.max_n and goal.is_fixed else pool.size

    def advance(self) -> None:
        count = int(min(self._pool.size, (self._goal.max_n or math.inf) - self._n))
        (key,) = subkeys(self._key, [len(self._groups)])
        self._groups.append(self._pool.bounds(key, count, self._planned))
        self._n += count

    def draws(self, n: int) -> tuple[np.ndarray, np.ndarray, dict[Reason, Any]]:
        """Returns `middle_of_bounds` of the first `n` outcomes."""
        lower, upper = (np.concatenate([x[i] for x in self._groups], 1)[:, :n] for i in (0, 1))
        return middle_of_bounds(lower, upper)

    def result(self, shortfall: str) -> Estimate:
        middle, gap, diagnostics = self.draws(self._n)
        cost = 2 * self._n + sum(x[2] for x in self._groups)
        self._latest = middle_estimate(middle, gap / 2, cost, diagnostics, shortfall)
        return self._latest

    def planned(self, goal: Goal) -> str | None:
        mean, stderr, n = self._latest.mean, self._latest.stderr, self._n
        if goal.is_fixed:
            return "" if n == goal.max_n else None
        # More outcomes cannot close the gap of a pool that has stopped growing.
        is_stuck = Code.missed_posterior in self._latest.codes or not np.isfinite(stderr).all()
        pace, wanted = goal.clock.spent, goal.wanted_stderr(mean)
        needed = n * np.max(stderr / wanted) ** 2 if np.all(wanted) else math.inf
        affordable = n * (1 + goal.seconds_left / pace)
        self._planned = min(max(needed, n), affordable, goal.max_n or math.inf)
        if n == goal.max_n and needed > n:
            return (
                goal.missed(mean, stderr, pace * needed / n, needed) if goal.has_tolerance else ""
            )
        return goal.shortfall(mean, stderr, pace, is_early=False, is_stuck=is_stuck)


def count_of(candidates: PyTree, name: str = "candidates") -> int:
    """Returns how many candidates are stacked."""
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(candidates)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"Stack the {name}: each array needs the same first axis, of 1 or more.")
    return lengths.pop()


def candidate(numbers: PyTree, restore: Callable[[PyTree], PyTree], index: int) -> PyTree:
    """Returns one of the stacked candidates, whose `array_parts` are given."""
    return restore(jax.tree.map(lambda x: x[index], numbers))
