"""Simulates an outcome so that its derivative, with a score term, gives an unbiased gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from jaxnest._inference.model import log_likelihood, outcome, parameters
from jaxnest._settings import fixed_key
from jaxnest._tracing.flow import has_derivative
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._gradients import dependency, transport
from jaxnest.design._gradients.dependency import Rule
from jaxnest.design._model.experiment import Experiment


class Simulator:
    """An experiment's functions, traced for designs like one, and the rule for their gradient.

    A closed-over tracer may be differentiated too. So the `inputs` are those and the design.
    """

    def __init__(self, experiment: Experiment, design: PyTree) -> None:
        self.experiment, key = experiment, fixed_key()
        self._prior, third = trace(lambda key: parameters(experiment, key), key)
        theta = self._prior.result
        self._simulate, first = trace(lambda k, t: outcome(experiment, k, t, design), key, theta)
        y = self._simulate.result
        self._likelihood, second = trace(
            lambda y, t: log_likelihood(experiment, y, t, design), y, theta
        )
        self._outcome: PyTreeDef = jax.tree.structure(y)
        self._constants = [list(map(snapshot, part)) for part in (first, second, third)]
        self._moves = [[not is_concrete(x) for x in part] for part in self._constants]
        self._marks = [
            *(dependency.DESIGN * moves for moves in self._moves[0]),
            dependency.NOISE,
            *[dependency.DESIGN * any(self._moves[2])] * len(jax.tree.leaves(theta)),
        ]

    @property
    def inputs(self) -> list[Array]:
        """The traced arrays that the model reads."""
        found = {id(x): x for part in self._constants for x in part if not is_concrete(x)}
        return list(found.values())

    @functools.cached_property
    def _dependencies(self) -> dependency.Dependencies:
        return dependency.analyse_simulator(self._simulate.jaxpr, self._marks)

    def likelihood_has_steps(self, *, in_design: bool) -> bool:
        """Returns whether the likelihood may jump in the outcome or, if asked, in the design."""
        marks = [moves and in_design for moves in self._moves[1]]
        of_theta = [False] * len(jax.tree.leaves(self._prior.result))
        marks += [True] * self._outcome.num_leaves + of_theta
        return dependency.has_steps(self._likelihood.jaxpr, marks)

    @property
    def is_continuous(self) -> bool:
        """Whether the outcome moves with the design without a jump, for fixed noise."""
        return not self._dependencies.broken

    @property
    def is_differentiable(self) -> bool:
        """Whether the outcome moves smoothly with the design, for fixed noise."""
        return not (self._dependencies.broken or self._dependencies.kinked)

    @property
    def is_smooth(self) -> bool:
        """Whether the dependency analysis alone proves the pathwise gradient right."""
        return not (self._dependencies.broken or self.likelihood_has_steps(in_design=True))

    @functools.cached_property
    def rule(self) -> Rule:
        """The rule that was asked for, or that suits the model."""
        if not self.inputs:  # nothing can be differentiated
            return "pathwise"
        if self.experiment.gradient != "auto":
            return self.experiment.gradient
        found = self._dependencies
        if not (found.broken or (found.kinked and self.likelihood_has_steps(in_design=False))):
            return "pathwise"
        if found.moving_edge:
            try:
                shapes = [jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in self._constants[0]]
                jax.eval_shape(self._transported, shapes, fixed_key(), self._prior.result)
                return "transport"
            except Exception:  # Unsupported, or a missing derivative. The score is then tested.
                pass
        return "score"

    @property
    def is_held(self) -> bool:
        """Whether no part of the outcome moves, so that the score is the whole gradient."""
        marks = [bool(mark & dependency.DESIGN) for mark in self._marks]
        return self.rule == "score" and not any(has_derivative(self._dependencies.held, marks))

    def draw(
        self, key: Array, theta: PyTree, inputs: list[Array] | None = None
    ) -> tuple[PyTree, Any]:
        """Returns an outcome that moves as the rule says, and for transport its score term."""
        constants = self._with(inputs)[0]
        if self.rule == "pathwise":
            return self._simulate(constants, key, theta), None
        if self.rule == "transport":
            return self._transported(constants, key, theta)
        held, args = self._dependencies.held, [*constants, key, *jax.tree.leaves(theta)]
        if self.is_held:
            return self._simulate(lax.stop_gradient(constants), key, lax.stop_gradient(theta)), None
        return self._outcome.unflatten(jaxpr_as_fun(ClosedJaxpr(held, ()))(*args)), None

    def simulate(self, key: Array, theta: PyTree, inputs: list[Array]) -> tuple[PyTree, Array]:
        """Gives the plain outcome at other inputs and its side of each surface of the transport."""
        constants = self._with(inputs)[0]
        if self.rule != "transport":
            return self._simulate(constants, key, theta), jnp.zeros(0, bool)
        args = [*constants, key, *jax.tree.leaves(theta)]
        leaves, found = transport.displaced(self._simulate.jaxpr, self._marks, args)
        return self._outcome.unflatten(leaves), jnp.sign(found.sides)

    def prior(self, key: Array, inputs: list[Array]) -> PyTree:
        """Returns a draw of theta at other inputs."""
        return self._prior(self._with(inputs)[2], key)

    def log_likelihood(self, y: PyTree, theta: PyTree, inputs: list[Array]) -> Array:
        """Returns the log-likelihood at other inputs."""
        return self._likelihood(self._with(inputs)[1], y, theta)

    def _with(self, inputs: list[Array] | None) -> list[list[Array]]:
        new = {} if inputs is None else dict(zip(map(id, self.inputs), inputs, strict=True))
        return [[new.get(id(x), x) for x in part] for part in self._constants]

    def _transported(
        self, constants: list[Array], key: Array, theta: PyTree
    ) -> tuple[PyTree, Array]:
        args = [*constants, key, *jax.tree.leaves(theta)]
        probe_key = jax.random.fold_in(key, np.uint32(2**32 - 1))  # beyond any split of the user's
        leaves, score = transport.transported(probe_key, self._simulate.jaxpr, self._marks, args)
        return self._outcome.unflatten(leaves), score
