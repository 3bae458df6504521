"""`update`, and the experiment that it returns."""

import dataclasses
import functools
import os
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._cache import Cache
from jaxnest._checks import as_count, as_key, check_level
from jaxnest._inference.amortised.conditionals import MAX_PARAMETERS
from jaxnest._inference.batching import drawn, each
from jaxnest._inference.draws.relations import CompletedPrior
from jaxnest._inference.model import theta_shapes
from jaxnest._inference.smc.data import Data, as_simulated_types
from jaxnest._nodes import pytree_node
from jaxnest._reasons import Code, Reason, codes_of, log_warnings, remarks
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import generator
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, array_parts, is_concrete, size_of, taken
from jaxnest.design._model.derived import as_released, mapped_nuisance, of_free_part
from jaxnest.design._model.experiment import FUNCTIONS, Experiment, check_experiment
from jaxnest.design._model.freezing import Round, with_frozen_prior
from jaxnest.design._model.outcomes import Outcomes
from jaxnest.design._model.stacks import count_of
from jaxnest.design._updating import storage
from jaxnest.design._updating.beliefs import (
    Belief,
    ImportanceBelief,
    SMCBelief,
    unconstrained_prior,
)

_DRAWS = 4096  # by default, which gives a mean to under 2% of the posterior's spread
_OUTCOMES = Cache(8)


class Summaries:
    """Summaries of a posterior's draws. Each is a pytree like one draw."""

    _draws: PyTree

    @property
    def draws(self) -> PyTree:
        """Equally weighted draws from the posterior, along axis 0."""
        return jax.tree.map(np.array, self._draws)

    @property
    def mean(self) -> PyTree:
        """The posterior mean."""
        return self._summary(np.mean)

    @property
    def std(self) -> PyTree:
        """The posterior standard deviation."""
        return self._summary(np.std)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Gives a central credible interval for each number of theta.

        Args:
            level: The posterior mass in the interval.

        Returns:
            `(low, high)`, each a pytree like theta.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        check_level(level)
        low, high = (self._summary(np.quantile, (1 + side * level) / 2) for side in (-1, 1))
        return low, high

    def _summary(self, fn: Callable[..., PyTree], *arguments: float) -> PyTree:
        return jax.tree.map(lambda x: fn(x * np.float64(1), *arguments, axis=0), self._draws)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=50, legacy="1.25"):
            return f"  mean: {self.mean}\n  std:  {self.std}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Constrained(Summaries):
    _draws: PyTree


@pytree_node(*FUNCTIONS)
@dataclasses.dataclass(frozen=True, repr=False)
class Updated(Experiment, Summaries):
    """An `Experiment` whose prior is a posterior. Its summaries are pytrees like theta."""

    prior: Belief | CompletedPrior  # the second if theta has derived numbers

    @property
    def rounds(self) -> int:
        """How many rounds of data it holds."""
        return self._belief.data.rounds

    @functools.cached_property
    @ordinary_settings
    def constrained(self) -> Summaries:
        """The `draws`, `mean`, `std` and `interval` of `constrain(theta)`, or else of theta.

        For a NumPyro model, these are the sites on their own scales.
        """
        if (constrain := self.constrain) is None:
            return _Constrained(self._draws)
        mapped = compiled(lambda x: each(constrain, x), self._draws, runs_for="a moment")
        return _Constrained(jax.device_get(mapped))

    @property
    def reliable(self) -> bool:
        """False if the draws may not be the posterior's. Gains under it are then flagged too."""
        return not self._belief.reasons

    @property
    def reasons(self) -> list[Reason]:
        """Why it is unreliable, and what to change."""
        return list(self._belief.reasons)

    @property
    def codes(self) -> tuple[Code, ...]:
        """The `Code` of each of the `reasons`, to branch on."""
        return codes_of(self.reasons)

    @ordinary_settings
    def sample(self, key: Array, n: int) -> PyTree:
        """Draws from the posterior.

        Args:
            key: A JAX random key.
            n: The number of fresh draws, up to 2^22.

        Returns:
            A pytree like theta, with the draws along axis 0.

        Raises:
            ValueError: If `n` is out of range.
        """
        n = as_count("n", n, most=2**22)
        return compiled(lambda key: drawn(self.prior, key, n), as_key(key))

    @ordinary_settings
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the posterior and its data to a file, which holds no code.

        Args:
            path: The name of the file.

        Raises:
            ValueError: If `path` is not in a folder that exists, or rounds whose designs have the
                same shapes had different likelihood functions, which `load` could not tell apart.
        """
        with jax.core.eval_context():
            storage.save(path, self._belief)

    @staticmethod
    @ordinary_settings
    def load(path: str | os.PathLike[str], experiment: Experiment, design: PyTree) -> "Updated":
        """Reads a posterior that `save` wrote. The study then goes on as if it had not stopped.

        Args:
            path: The name of the file.
            experiment: The model that the first update was given, with its prior before any data.
            design: Any design of one round. Only its structure is used.

        Returns:
            The `Updated`.

        Raises:
            ValueError: If the file is damaged, newer than this release, or of another model.
        """
        check_experiment(experiment)
        if isinstance(of_free_part(experiment).prior, Belief) or experiment.log_likelihood is None:
            raise ValueError("experiment must be the model that the first update was given.")
        with jax.core.eval_context():
            try:
                belief = storage.load(path, of_free_part(experiment), design)
            except storage.AnotherModel:
                if (former := as_released(experiment)) is None:
                    raise
                belief = storage.load(path, experiment := former(), design)
        return _with_prior(belief, experiment, belief.first.constrain)

    @property
    def _belief(self) -> Belief:
        return self.prior.free if isinstance(self.prior, CompletedPrior) else self.prior  # type: ignore[return-value]

    @property
    def _draws(self) -> PyTree:  # type: ignore[override]
        return self.prior.draws

    def __repr__(self) -> str:
        scale = "" if self.constrain is None else ", as .constrained has it"
        lines = [f"Updated({self.rounds} rounds{scale})", repr(self.constrained)]
        return "\n".join([*lines, *remarks(self.reasons)])


@ordinary_settings
def update(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    y: PyTree,
    *,
    stacked: bool = False,
    draws: int | None = None,
) -> Updated:
    """Conditions an experiment on the outcome of one more round, or on a record of many.

    Outcomes must be independent given theta. With a `log_prior`, theta may hold up to 100 numbers,
    continuous or discrete, and the result stays accurate however much the data say. Without one it
    holds up to about 9 nats, and says when it has degenerated. It runs on the host.

    The prior and this round's likelihood are kept as they are now. A later change to a variable
    that they read affects only later rounds.

    Args:
        key: A JAX random key.
        experiment: The model, or the result of the last update. That stays as it is.
        design: The design that was run.
        y: Its outcome, shaped like a result of `simulate`.
        stacked: If true, `design` and `y` are those of many rounds, along axis 0 of each array. The
            time is then about linear in their number, where a call for each is quadratic.
        draws: The number of particles: by default 4,096, or as many as last time.

    Returns:
        An `Updated`: an `Experiment` whose prior is the posterior, with its draws and summaries.

    Raises:
        ValueError: If `simulate` cannot give `y`, the likelihood calls it impossible, or a record's
            arrays differ in length.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> model = jn.models.linear_gaussian(1)
        >>> belief = jn.design.update(jax.random.key(0), model, model.start, [1.0])
        >>> print(belief.mean.round(1), belief.std.round(1))
        [0.5] [0.7]
    """
    check_experiment(experiment)
    if experiment.log_likelihood is None:
        raise ValueError("update needs a log_likelihood. Without one, use fit_policy.")
    stated, experiment = experiment, of_free_part(experiment)
    key, old = as_key(key), experiment.prior if isinstance(experiment.prior, Belief) else None
    if not is_concrete((key, design, y)):
        raise TypeError("update loops on the host, so it cannot be traced.")
    before = len(jax.tree.leaves(old.draws)[0]) if old else _DRAWS
    count = before if draws is None else as_count("draws", draws, least=256, most=2**20)
    data = old.data if old else Data()
    rng = generator(key, data.rounds)
    with jax.core.eval_context():
        first = old.first if old else with_frozen_prior(experiment)
        numbers, restore = array_parts(design)
        designs = jax.tree.map(lambda x: np.asarray(x) if stacked else np.asarray(x)[None], numbers)
        if jax.tree.leaves(designs):
            count_of(designs, "designs of the rounds")
        functions = Round.of(experiment, theta_shapes(first), restore(taken(designs, 0)))
        if not functions.is_concrete(first):
            raise TypeError("update loops on the host, so the model cannot be traced.")
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(designs)):
            raise ValueError(f"design must be finite, got {design}.")
        ys = _as_record(y, functions.simulate.traced.result, designs, stacked)
        record = [
            (f"y[{i}]" if stacked else "y", taken(ys, i), taken(designs, i))
            for i in range(count_of(ys))
        ]
        outcomes = _OUTCOMES.get(functions, lambda: Outcomes(*functions))
        for entry in record:
            outcomes.check_range(*entry)
        assert functions.log_likelihood is not None
        data = data.extended(functions.log_likelihood, designs, ys)
        belief = old.advanced(rng, data, count) if old else _first(rng, first, data, count)
        thetas = taken(belief.draws, rng.integers(count, size=outcomes.draws))
        checks = [outcomes.compared(name, y, thetas, x) for name, y, x in record]
        belief = belief.checked([old.fit, *checks] if old else checks)
    log_warnings(*belief.reasons[:1])
    return _with_prior(belief, stated, (experiment if old else first).constrain)


def _as_record(y: PyTree, like: PyTree, designs: PyTree, stacked: bool) -> PyTree:
    """Returns the outcomes along axis 0, with the types of a simulated one."""
    if not stacked:
        return jax.tree.map(lambda x: x[None], as_simulated_types(y, like))
    if not jax.tree.leaves(designs):  # then only the outcomes say how many rounds there are
        designs = jax.tree.map(lambda _, x: np.asarray(x), like, y)
    rounds = count_of(designs, "rounds")
    return as_simulated_types(
        y, jax.tree.map(lambda x: jax.ShapeDtypeStruct((rounds, *x.shape), x.dtype), like)
    )


def _with_prior(
    belief: Belief, experiment: Experiment, constrain: Callable[[PyTree], PyTree] | None
) -> Updated:
    kept = {name: getattr(experiment, name) for name in ("simulate", "log_likelihood", "gradient")}
    functions, prior = belief.functions, experiment.prior
    if not isinstance(prior, CompletedPrior) or of_free_part(experiment) is experiment:
        return Updated(**kept, **functions, constrain=constrain)
    relations = prior.relations
    whole = CompletedPrior(belief, relations, functions["log_prior"])
    nuisance = mapped_nuisance(functions["nuisance"], relations.free_part, relations.completed)
    return Updated(whole, **kept, log_prior=whole.log_density, nuisance=nuisance)


def _first(rng: np.random.Generator, frozen: Experiment, data: Data, count: int) -> Belief:
    if frozen.log_prior is None:
        if frozen.nuisance is not None:
            raise ValueError("To update an experiment with a nuisance, give it a log_prior.")
        return ImportanceBelief.of(rng, frozen, data, count)
    if (size := size_of(theta_shapes(frozen))) > MAX_PARAMETERS:
        raise ValueError(
            f"For update, prior may return up to {MAX_PARAMETERS} numbers, got {size:,}. Leave out "
            "log_prior to weigh the prior's draws instead."
        )
    return SMCBelief.of(rng, frozen, unconstrained_prior(frozen), data, count)
