"""A study of several rounds under a policy: what a round does, in training and in use."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._checks import check_like
from jaxnest._inference.model import outcome
from jaxnest._trees import PyTree, flattened, unflattened
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.outcomes import Outcomes
from jaxnest.design._policies.design_bijector import DesignBijector
from jaxnest.design._policies.recurrent import (
    Placement,
    RecurrentPolicy,
    RecurrentState,
    Weights,
    by_round,
)


class Parameters(NamedTuple):
    """The weights that are trained."""

    recurrent: Weights
    own: PyTree = None  # the numbers of a user's network


class Carry(NamedTuple):
    """What a round leaves to the next. The rollouts' axis is last."""

    state: RecurrentState
    past: tuple[Array, ...] | None  # flat designs and outcomes by round, for a user's network


class Trajectory(NamedTuple):
    """One round of one rollout, or with a leading axis all of them."""

    design: PyTree  # its numbers
    outcome: PyTree
    belief: tuple[Array, Array, Array]  # the arguments of `RecurrentPolicy.components`


@dataclasses.dataclass(frozen=True, eq=False)
class AdaptiveStudy:
    """All of a policy but its weights."""

    experiment: Experiment  # frozen, for designs of one round's shapes
    stated: Experiment  # the user's own functions, with their kind, for an objective
    rounds: int
    bijector: DesignBijector
    recurrent: RecurrentPolicy
    design_like: PyTree  # the shapes of a design's numbers
    outcome_like: PyTree
    restore: Callable[[PyTree], PyTree]  # adds the design's other leaves
    outcomes: Outcomes
    network: Callable[..., PyTree] | None = None  # a user's, of its numbers

    def begin(self, parameters: Parameters, rollouts: int) -> Carry:
        """Returns the carry before the first round."""
        state, past = self.recurrent.first(parameters.recurrent, rollouts), None
        if self.network is not None:
            sizes = len(self.bijector.start), len(self.recurrent.scales.least)
            past = tuple(jnp.zeros((self.rounds, n, rollouts), state.memory.dtype) for n in sizes)
        return Carry(state, past)

    def rows(self, parameters: Parameters) -> tuple[Array, Weights]:
        """Returns the arrays that a scan over the rounds takes a row of."""
        return jnp.arange(self.rounds), by_round(parameters.recurrent)

    def placement(
        self, parameters: Parameters, carry: Carry, row: tuple[Array, Weights]
    ) -> Placement:
        """Returns the next design."""
        placement = self.recurrent.placement(parameters.recurrent | row[1], carry.state)
        if (network := self.network) is None:
            return placement

        def own(designs: Array, outcomes: Array) -> Array:
            designs = jax.vmap(lambda x: unflattened(x, self.design_like))(designs)
            outcomes = jax.vmap(lambda x: unflattened(x, self.outcome_like))(outcomes)
            u = network(parameters.own, designs, outcomes, row[0])
            like = jax.tree.map(jnp.zeros_like, self.design_like)
            check_like("The result of network", u, like, "one design")
            return flattened(u).astype(placement.u.dtype)

        assert carry.past is not None
        chosen = jax.vmap(own, -1, -1)(*carry.past)
        return placement._replace(u=chosen, spread=jnp.ones_like(placement.spread))

    def observe(
        self,
        parameters: Parameters,
        carry: Carry,
        row: tuple[Array, Weights],
        placement: Placement,
        seen: tuple[Array, Array, Array],
    ) -> tuple[Carry, tuple[Array, Array, Array]]:
        """Updates the carry and the belief with a design's coordinates, its numbers and `y`."""
        u, x, y = (part.astype(placement.u.dtype) for part in seen)
        weights = parameters.recurrent
        state, shapes = self.recurrent.observe(weights | row[1], carry.state, placement, u, y)
        past = carry.past and (carry.past[0].at[row[0]].set(x), carry.past[1].at[row[0]].set(y))
        return Carry(state, past), (state.centre, state.log_scale, shapes)

    def design(self, flat: Array) -> PyTree:
        """Returns one design, from its numbers."""
        return self.restore(unflattened(flat, self.design_like))

    def following(
        self, parameters: Parameters, designs: Array, outcomes: Array, done: Array
    ) -> Array:
        """Gives the flat design after `done` rounds from flat arrays with a row for every round."""
        rows, coordinates = self.rows(parameters), self.bijector.coordinates(designs.T).T

        def turn(index: Array, both: tuple[Carry, Array]) -> tuple[Carry, Array]:
            row, seen = jax.tree.map(lambda x: x[index], (rows, (coordinates, designs, outcomes)))
            placement = self.placement(parameters, both[0], row)
            seen = tuple(x[:, None] for x in seen)
            return self.observe(parameters, both[0], row, placement, seen)[0], placement.u

        first = self.begin(parameters, 1), jnp.zeros_like(coordinates[0][:, None])
        return self.bijector.design(lax.fori_loop(0, done + 1, turn, first)[1])[:, 0]

    def simulate_rounds(self, parameters: Parameters, key: Array, theta: PyTree) -> Trajectory:
        """Simulates one rollout, just as `following` would run it."""

        def turn(carry: Carry, given: PyTree) -> tuple[Carry, Trajectory]:
            key, row = given
            placement = self.placement(parameters, carry, row)
            x = self.bijector.design(placement.u)
            y = outcome(self.experiment, key, theta, self.design(x[:, 0]))
            seen = self.bijector.coordinates(x), x, flattened(y)[:, None]
            carry, belief = self.observe(parameters, carry, row, placement, seen)
            belief = jax.tree.map(lambda part: part[:, 0], belief)
            return carry, Trajectory(unflattened(x[:, 0], self.design_like), y, belief)

        keys = jax.random.split(key, self.rounds)
        return lax.scan(turn, self.begin(parameters, 1), (keys, self.rows(parameters)))[1]
