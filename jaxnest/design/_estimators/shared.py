"""The gains of several designs, from outcomes that share their inner draws."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._cache import Cache
from jaxnest._checks import as_count, as_key
from jaxnest._reasons import Code, Reason
from jaxnest._toolkit import Effort, Estimate, Goal, logged, subkeys, to_goal, with_diagnostics
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._estimators.estimator import Comparison
from jaxnest.design._estimators.multilevel import Multilevel
from jaxnest.design._estimators.shared_pool import SharedPool
from jaxnest.design._gain.checks import GainChecks
from jaxnest.design._gain.contrastive import are_apart, middle_estimate, middle_of_bounds
from jaxnest.design._gain.plans import ONLY_THE_GAIN, check_has_likelihood, plan_for
from jaxnest.design._gain.problems import with_error_of_draws
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.freezing import model_key
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._model.stacks import candidate, stack_of_one
from jaxnest.design._objectives.gain import InformationGain
from jaxnest.design._objectives.utility import Utility

_GROUP = 4096  # outcomes that share a pool, if their total is not known beforehand
_POOLS = Cache(4)


@dataclasses.dataclass(frozen=True, eq=False)
class Shared:
    """The `Estimator` that weighs all outcomes against one pool of thetas."""

    experiment: Experiment
    rival: Multilevel | None = (
        None  # which takes over if the pool is too small, and it can do better
    )

    @staticmethod
    def obstacle(utility: Utility) -> str:
        """Returns why no pool can give a utility's value, or ""."""
        if not isinstance(utility, InformationGain) or utility.bound:
            return ONLY_THE_GAIN
        if utility.experiment.nuisance is not None:
            return "Draws of a nuisance cannot be shared. Use another proposal."
        if not kind_of(utility.experiment).has_exact_likelihood:
            return "An estimated likelihood cannot be shared. Use another proposal."
        return ""

    def value(self, key: Array, design: PyTree, goal: Goal) -> Estimate:
        """Returns the gain of a design."""
        gain = self.compared(key, stack_of_one(design), goal).gain
        return dataclasses.replace(gain, mean=gain.mean[0], stderr=gain.stderr[0])

    def compared(self, key: Array, candidates: PyTree, goal: Goal) -> Comparison:
        """Returns the gains of stacked designs and their differences."""
        experiment, key, (numbers, restore) = self.experiment, as_key(key), array_parts(candidates)
        groups = _Groups(key, self._pool(key, numbers, restore, goal), goal, experiment)
        if self.rival and groups.is_too_small() and self.rival.has_fitted_proposal(candidates):
            return self.rival.compared(key, candidates, goal)
        gain = to_goal(goal, groups, "outcomes")
        # A gap that suited the first outcomes may be too wide for the error of them all.
        is_apart = Code.missed_posterior in gain.codes and goal.seconds_left > 0
        if self.rival and is_apart and self.rival.has_fitted_proposal(candidates):
            return self.rival.compared(key, candidates, goal)

        middle, gap, diagnostics = groups.draws(gain.n)
        design = candidate(numbers, restore, best := int(np.argmax(gain.mean)))
        plan = plan_for(experiment, "prior", blind=(False, False))
        checks = GainChecks(experiment, design, plan, None)
        found = checks.diagnostics(gain.mean[best], gain.stderr[best], Effort(gain.n, [], []))
        slack = np.where(np.arange(len(gap)) == best, 0, np.maximum(gap, gap[best]) / 2)
        behind = middle_estimate(
            experiment, middle[best] - middle, slack, gain.cost, diagnostics, gain.shortfall
        )
        both = [with_diagnostics(x, found) for x in (gain, behind)]
        gain, wider = with_error_of_draws(both, experiment, design, goal)
        behind = dataclasses.replace(wider, stderr=wider.stderr * (behind.stderr != 0))
        return Comparison(gain if goal.is_fixed else logged(gain), best, behind)

    def _pool(
        self, key: Array, numbers: PyTree, restore: Callable[[PyTree], PyTree], goal: Goal
    ) -> SharedPool:
        experiment = self.experiment
        check_has_likelihood(experiment)
        n = None if goal.max_n is None else as_count("n", goal.max_n, least=2)
        model = is_concrete((key, numbers)) and model_key(
            experiment, candidate(numbers, restore, 0)
        )
        if not model:
            raise TypeError(
                "Shared solves are counted on the host, so they cannot be traced or "
                "differentiated. Use another proposal."
            )
        # Tracing a solver for a pool takes longer than most runs.
        contents = tuple(np.asarray(x).tobytes() for x in jax.tree.leaves(numbers))
        size = n if n and goal.is_fixed else _GROUP
        return _POOLS.get(
            (model, contents, size), lambda: SharedPool(experiment, numbers, restore, size)
        )


class _Groups:
    """The state of one call. Each round draws a group of outcomes, with a pool of its own."""

    def __init__(self, key: Array, pool: SharedPool, goal: Goal, experiment: Experiment) -> None:
        self._experiment = experiment
        self._key, self._pool, self._goal, self._n = key, pool, goal, 0
        self._groups: list[tuple[np.ndarray, np.ndarray, int]] = []
        # The outcomes that there will be in all, whose noise the gap of a pool must be below.
        self._planned: float = goal.max_n if goal.max_n and goal.is_fixed else pool.size

    def is_too_small(self) -> bool:
        """Returns whether the first pool stopped growing with its bounds far apart."""
        with self._goal.clock.running():
            lower, upper, _ = self._first
        return bool(are_apart(lower, upper, lower))

    def advance(self) -> None:
        self._groups.append(self._drawn() if self._groups else self._first)
        self._n += self._groups[-1][0].shape[1]

    @functools.cached_property
    def _first(self) -> tuple[np.ndarray, np.ndarray, int]:
        return self._drawn()

    def _drawn(self) -> tuple[np.ndarray, np.ndarray, int]:
        count = int(min(self._pool.size, (self._goal.max_n or math.inf) - self._n))
        (key,) = subkeys(self._key, [len(self._groups)])
        return self._pool.bounds(key, count, self._planned)

    def draws(self, n: int) -> tuple[np.ndarray, np.ndarray, dict[Reason, ArrayLike]]:
        """Returns `middle_of_bounds` of the first `n` outcomes."""
        lower, upper = (np.concatenate([x[i] for x in self._groups], 1)[:, :n] for i in (0, 1))
        return middle_of_bounds(lower, upper)

    def result(self, shortfall: str) -> Estimate:
        middle, gap, diagnostics = self.draws(self._n)
        cost = 2 * self._n + sum(x[2] for x in self._groups)
        self._latest = middle_estimate(
            self._experiment, middle, gap / 2, cost, diagnostics, shortfall
        )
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
