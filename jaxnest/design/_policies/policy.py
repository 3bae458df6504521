"""A trained policy."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxnest._checks import as_count, as_key, check_like
from jaxnest._inference.batching import each
from jaxnest._inference.model import parameters, theta_shapes
from jaxnest._nodes import pytree_node
from jaxnest._reasons import Code, Reason, remarks
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Goal, subkeys
from jaxnest._tracing.compiled import Compiled, compiled
from jaxnest._trees import PyTree, array_parts, is_concrete, size_of, unflattened
from jaxnest.design._gain.bounds import BracketSearch, GainBracket
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._policies import gain, storage
from jaxnest.design._policies.arguments import Network, PolicyArguments, trained_on
from jaxnest.design._policies.history import HistoryCheck
from jaxnest.design._policies.study import AdaptiveStudy, Parameters
from jaxnest.design._policies.training import Curve

_ATOL, _SECONDS = 0.08, 240.0  # the defaults of a bracket
_CUT_SHORT = Reason(
    Code.budget_spent,
    "The time limit cut the training short, so the same key may give another policy next time.",
    "To take every step, give steps and no max_seconds.",
)


class Rollout(NamedTuple):
    """One simulated study. All but `theta` have the rounds along axis 0.

    Attributes:
        theta: The true parameters.
        designs: Those that the policy chose.
        outcomes: What they gave.
        posterior: Draws of theta after each round, along axis 1, from the network's approximate
            posterior. A nuisance is left as NaN.
    """

    theta: PyTree
    designs: PyTree
    outcomes: PyTree
    posterior: PyTree


@pytree_node()
class Policy:
    """A trained policy, which chooses each round's design from the rounds before it.

    Attributes:
        rounds: The number of rounds that it was trained for.
        history: `history.steps`, `.seconds` and a rough `.gain`, as training went on.
        converged: False if the time limit cut short the number of steps that was asked for.
        shortfall: The reason, with its `code`, if it has not converged, and otherwise None.
    """

    def __init__(
        self,
        study: AdaptiveStudy,
        basis: storage.PolicySpec,
        weights: Parameters,
        curve: Curve,
        is_cut_short: bool = False,
    ) -> None:
        self.rounds, self.history, self.converged = study.rounds, curve, not is_cut_short
        self.shortfall = _CUT_SHORT if is_cut_short else None
        self._study, self._spec, self._weights = study, basis, jax.device_put(weights)

    def __repr__(self) -> str:
        title = f"Policy(rounds={self.rounds}, steps={self.history.steps[-1:].sum():,})"
        return "\n".join([title, *remarks([], self.shortfall)])

    @ordinary_settings
    def next(self, designs: PyTree = None, outcomes: PyTree = None) -> PyTree:
        """Gives the design for the next round. It works under `jit` and `vmap`.

        Args:
            designs: The designs of the rounds so far, stacked along axis 0, or in a list. They are
                what was run, which need not be what was asked for. Before the first round there are
                none.
            outcomes: Their outcomes, in the same form. Under `jit` or `vmap`, one outside the range
                of `simulate` gives a design of NaN.

        Returns:
            A pytree like one round's design.

        Raises:
            ValueError: If all rounds are done, a design is out of bounds, or an outcome is
                impossible.
        """
        study = self._study
        x = _table("designs", designs, study.design_like)
        y = _table("outcomes", outcomes, study.outcome_like)
        if len(x) != len(y):
            raise ValueError(f"designs has {len(x)} rounds, but outcomes has {len(y)}.")
        if len(x) >= self.rounds:
            raise ValueError(
                f"The policy was trained for {self.rounds} rounds, and designs has {len(x)} "
                "already. Train one with more rounds."
            )
        if is_concrete(x) and (outside := ~study.bijector.allows(x)).any():
            raise ValueError(f"designs[{outside.argmax()}] is outside the policy's bounds.")
        if is_concrete((x, y)):
            self._history.check(x, y)
        xp = np if is_concrete((x, y)) else jnp
        dtype = study.bijector.low.dtype
        padded = (xp.pad(z.astype(dtype), ((0, self.rounds - len(z)), (0, 0))) for z in (x, y))
        design = self._following(*padded, np.int32(len(x)))
        if xp is jnp:  # nothing can be raised
            is_impossible = self._history.is_out_of_range(y).any()
            design = jax.tree.map(lambda z: jnp.where(is_impossible, np.nan, z), design)
        return study.restore(design)

    @functools.cached_property
    def _history(self) -> HistoryCheck:
        return HistoryCheck(self._study)

    @functools.cached_property
    def _following(self) -> Compiled:
        study, dtype = self._study, self._study.bijector.start.dtype

        def following(*seen: Array) -> PyTree:
            return unflattened(study.following(self._weights, *seen), study.design_like)

        likes = study.design_like, study.outcome_like
        blank = (np.zeros((self.rounds, size_of(x)), dtype) for x in likes)
        with jax.core.eval_context():
            return Compiled.of(following, *blank, np.int32(0))

    @functools.cached_property
    def gain(self) -> GainBracket:
        """`bracket` with its defaults. It is worked out when it is first read, and kept."""
        return self.bracket(*subkeys(as_key(np.array(self._spec.key, np.uint32)), [2**31]))

    @ordinary_settings
    def bracket(
        self,
        key: Array,
        *,
        atol: float | None = None,
        rtol: float | None = None,
        max_seconds: float | None = None,
        progress: bool | None = None,
    ) -> GainBracket:
        """Bounds the gain of all the rounds together, from fresh rollouts.

        Args:
            key: A JAX random key.
            atol: The half-width that the bracket's 95% interval may have, in nats. With neither
                tolerance given, it is 0.08.
            rtol: The same, relative to the result. Meeting either tolerance is enough.
            max_seconds: The most time to spend on training and drawing, by default 240. It leaves
                out compilation.
            progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

        Returns:
            A `Bracket`. If time ran out or Ctrl-C was pressed, its bounds still hold, and
            `converged` is false.

        Raises:
            ValueError: If a tolerance or the time is not positive.
        """
        seconds = _SECONDS if max_seconds is None else max_seconds
        goal = Goal(atol, rtol, seconds, progress).with_tolerance(atol=_ATOL)
        return gain.gain_bounds(
            self._study, BracketSearch(as_key(key), self.experiment, None, goal)
        )

    @functools.cached_property
    def experiment(self) -> Experiment:
        """All the rounds under this policy, for `utility` and the like. Its design is None."""
        return gain.study_as_experiment(self._study, self._weights)

    @ordinary_settings
    def rollout(self, key: Array, theta: PyTree = None, *, draws: int = 512) -> Rollout:
        """Simulates one study under the policy.

        Args:
            key: A JAX random key.
            theta: The true parameters. By default they are drawn from the prior.
            draws: The number of posterior draws after each round.

        Returns:
            A `Rollout`, with the designs, the outcomes and the posterior after each round.

        Raises:
            ValueError: If `theta` is not shaped like a draw of the prior.
        """
        study, draws, like = self._study, as_count("draws", draws), theta_shapes(self.experiment)
        if theta is not None:
            check_like("theta", theta, jax.tree.map(jnp.zeros_like, like), "a draw of the prior")
            theta = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), theta, like)

        def run(key: Array, theta: PyTree) -> Rollout:
            prior_key, key, draws_key = jax.random.split(key, 3)
            theta = parameters(study.experiment, prior_key) if theta is None else theta
            trajectory = study.simulate_rounds(self._weights, key, theta)
            posterior = gain.RecurrentPosterior.of(study)

            def sampled(row: PyTree) -> PyTree:
                fit = posterior.fit(row, None, None)
                keys = jax.random.split(draws_key, draws)
                return each(lambda k: posterior.sample(k, fit)[0], keys)

            posteriors = jax.lax.map(sampled, trajectory)
            return Rollout(theta, trajectory.design, trajectory.outcome, posteriors)

        found = compiled(run, as_key(key), theta, runs_for="a moment")
        return found._replace(designs=study.restore(found.designs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the policy to a file, which holds no code.

        Args:
            path: The name of the file.

        Raises:
            ValueError: If `path` is not in a folder that exists.
        """
        recurrent, own = self._weights
        stored = storage.Stored(self._spec, recurrent, own, [], self.history, not self.converged)
        storage.save(path, stored)

    @staticmethod
    @ordinary_settings
    def load(
        path: str | os.PathLike[str],
        experiment: Experiment,
        design: PyTree,
        *,
        network: Network | None = None,
    ) -> "Policy":
        """Reads a policy that `save` wrote, or a checkpoint of `fit_policy`.

        Args:
            path: The name of the file.
            experiment: The model of one round, which the policy was trained on.
            design: Any design of one round. Only its shapes are used.
            network: The `(weights, apply)` that the policy was trained with, if any. The file has
                the values of the weights.

        Returns:
            The `Policy`.

        Raises:
            ValueError: If the file is damaged, newer than this release, or of another model.
        """
        experiment = trained_on(path, experiment, design, network)
        stored, arguments = storage.load(path), PolicyArguments(experiment, design, network)
        weights = arguments.parameters(path, stored)
        study = arguments.study(stored.spec)
        return Policy(study, stored.spec, weights, stored.curve, stored.is_cut_short)


def _table(name: str, rounds: PyTree, like: PyTree) -> Any:
    """Returns the rounds' numbers, with a row for each."""
    shapes, structure = jax.tree.flatten(like)
    if rounds is None or (isinstance(rounds, list | tuple) and not rounds):
        return np.zeros((0, size_of(like)))
    xp = np if is_concrete(rounds) else jnp
    try:
        if isinstance(rounds, list) and not isinstance(like, list):
            rows = [_leaves(row, structure) for row in rounds]
            columns = zip(*rows, strict=True)
            leaves = [xp.stack([xp.asarray(x) for x in column]) for column in columns]
        else:
            leaves = [xp.asarray(x) for x in _leaves(rounds, structure)]
        count = len(leaves[0])
        if any(x.shape != (count, *s.shape) and count for x, s in zip(leaves, shapes, strict=True)):
            raise ValueError
        flat = [x.reshape(count, s.size) * 1.0 for x, s in zip(leaves, shapes, strict=True)]
        table = xp.concatenate(flat, 1)
    except (TypeError, ValueError):
        wanted = jax.tree.map(lambda x: ("rounds", *x.shape), like)
        raise ValueError(
            f"{name} must be the rounds so far, stacked to the shapes {wanted}, or in a list."
        ) from None
    if xp is np and (broken := ~np.isfinite(table).all(1)).any():
        raise ValueError(f"{name}[{broken.argmax()}] is not finite. Leave that round out.")
    return table


def _leaves(tree: PyTree, structure: PyTreeDef) -> list[Any]:
    try:
        return list(structure.flatten_up_to(tree))
    except ValueError:  # it may hold leaves that are no numbers
        return list(structure.flatten_up_to(array_parts(tree)[0]))
