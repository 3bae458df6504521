"""Checks what `fit_policy` and `Policy.load` are given, and makes an `AdaptiveStudy` of it."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._checks import check_signature
from jaxnest._inference.amortised.conditionals import Conditional, Specification
from jaxnest._inference.model import theta_shapes
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import (
    PyTree,
    array_parts,
    as_float,
    is_concrete,
    is_float,
    size_of,
    split,
    unflattened,
)
from jaxnest.design._model.derived import as_released
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.freezing import Round, with_frozen_prior
from jaxnest.design._model.kinds import with_kind
from jaxnest.design._model.outcomes import Outcomes
from jaxnest.design._model.population import Quadrature, calls_quadrature
from jaxnest.design._optimization.constraints import Constraints
from jaxnest.design._policies.design_bijector import DesignBijector
from jaxnest.design._policies.recurrent import RecurrentPolicy, Scales
from jaxnest.design._policies.signature import PilotRounds, Signature
from jaxnest.design._policies.storage import PolicySpec, Stored, load
from jaxnest.design._policies.study import AdaptiveStudy, Parameters
from jaxnest.design._proposals.storage import form_of, shapes_in_words

Network = tuple[PyTree, Callable[..., PyTree]]

_MAX_DESIGN, _MAX_OUTCOME = 256, 1024  # numbers in one round


class PolicyArguments:
    """An experiment of one round, a design of that round, and perhaps a user's network."""

    def __init__(self, experiment: Experiment, design: PyTree, network: Network | None) -> None:
        check_experiment(experiment)
        numbers, self._restore = array_parts(design)
        self._start = jax.tree.map(as_float, numbers)
        self._round = Round.of(experiment, theta_shapes(experiment), self._restore(self._start))
        self._experiment = self._round.within(with_frozen_prior(experiment))
        if not (is_concrete(numbers) and self._round.is_concrete(self._experiment)):
            raise TypeError(
                "A policy is trained and loaded on the host, so the design and the model cannot be "
                "traced. Call this outside jit and vmap."
            )
        is_quadrature = calls_quadrature(experiment, self._restore(self._start))
        self.stated = with_kind(experiment, Quadrature()) if is_quadrature else experiment
        self._like = jax.eval_shape(lambda: self._start)
        self._y = self._round.simulate.traced.result
        for name, like, most in (
            ("design", self._like, _MAX_DESIGN),
            ("simulate's result", self._y, _MAX_OUTCOME),
        ):
            if not 1 <= size_of(like) <= most:
                raise ValueError(
                    f"For a policy, {name} must hold from 1 to {most:,} numbers, got "
                    f"{size_of(like):,}. It describes one round, not the whole study."
                )
        self.own, self._network = _own(network)
        shapes = [shapes_in_words(*x) for x in [("design", self._like), ("y", self._y)]]
        own = [] if network is None else [shapes_in_words("network", self.own)]
        self._form = ", ".join([form_of(experiment), *shapes, *own])

    def design_bijector(self, bounds: tuple[PyTree, PyTree] | None) -> DesignBijector:
        """Checks the bounds, and returns the bijector onto them."""
        box = Constraints.of(self._start, bounds, None, self._restore)
        box.check("design", self._start)
        sizes = jax.tree.map(
            lambda x: np.full(x.shape, max(np.sqrt(np.mean(np.square(np.asarray(x)))), 1)),
            self._start,
        )
        dtype = jax.numpy.result_type(float)
        return DesignBijector(
            *(
                np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]).astype(dtype)
                for tree in (box.low, box.high, self._start, sizes)
            )
        )

    def spec(self, key: Array, rounds: int, bijector: DesignBijector) -> PolicySpec:
        """Fits all that is fixed before a new training."""
        blind = dataclasses.replace(self._experiment, log_likelihood=None)
        conditional = Specification.of(blind, self._restore(self._start)).conditionals[0]
        pilot = PilotRounds.of(self._experiment, bijector, self._design)
        signature = Signature.of(self._experiment, pilot, (self._design, self._y))
        words, scales = np.asarray(jax.random.key_data(key)).tolist(), Scales.of(pilot.outcome)
        return PolicySpec(
            self._form,
            rounds,
            words,
            conditional.bijector,
            conditional.drawn,
            bijector,
            scales,
            signature,
        )

    def study(self, spec: PolicySpec) -> AdaptiveStudy:
        """Returns the study that a specification describes."""
        conditional = Conditional(spec.bijector, spec.target, np.zeros_like(spec.target), True)
        recurrent = RecurrentPolicy(conditional, spec.scales, len(spec.design_bijector.start))
        network = self._network
        if network is not None:
            past = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((spec.rounds, *x.shape), x.dtype),
                (self._like, self._y),
            )
            network = Frozen.of(network, self.own, *past, np.int32(0))
        likes = self._like, self._y, self._restore, Outcomes(*self._round), network
        return AdaptiveStudy(
            self._experiment, self.stated, spec.rounds, spec.design_bijector, recurrent, *likes
        )

    def parameters(self, path: str | os.PathLike[str], stored: Stored) -> Parameters:
        """Returns the weights of a stored policy, and refuses one of another model."""
        spec = stored.spec
        if spec.form != self._form:
            raise ValueError(
                f"The file {path} holds a policy for {spec.form}, but this call has {self._form}. "
                "Pass the experiment, design and network that it was trained with."
            )
        pilot = PilotRounds.of(self._experiment, spec.design_bijector, self._design)
        found = Signature.of(self._experiment, pilot, (self._design, self._y), spec.signature)
        if not found.matches(spec.signature):
            raise ValueError(
                f"The file {path} holds a policy for another model: the shapes agree, but the "
                "prior or the outcomes differ. Pass the experiment that it was trained on."
            )
        parameters = Parameters(stored.recurrent, stored.own)
        fresh = self.study(spec).recurrent.start(np.random.default_rng(0), spec.rounds)
        if jax.tree.map(np.shape, parameters) != jax.tree.map(
            np.shape, Parameters(fresh, self.own)
        ):
            raise ValueError(f"The file {path} is damaged: its weights have the wrong shapes.")
        return parameters

    def _design(self, flat: Array) -> PyTree:
        return self._restore(unflattened(flat, self._like))


def trained_on(
    path: str | os.PathLike[str], experiment: Experiment, design: PyTree, network: Network | None
) -> Experiment:
    """Returns the experiment, or what release 0.3 made of its draws if a file is not of it."""
    check_experiment(experiment)
    if (former := as_released(experiment)) is None:
        return experiment
    stored, arguments = load(path), PolicyArguments(experiment, design, network)
    try:
        arguments.parameters(path, stored)
    except ValueError:
        return former()
    return experiment


def _own(network: Any) -> tuple[list[Array], Callable[..., PyTree] | None]:
    """Returns the float arrays of a user's network, and its function of those."""
    if network is None:
        return [], None
    if not (isinstance(network, tuple | list) and len(network) == 2):
        raise TypeError(f"network must be a pair (weights, apply), got {type(network).__name__}.")
    weights, apply = network
    check_signature("network's apply", apply, "weights", "designs", "outcomes", "round")
    floats, rebuild = split(weights, lambda x: hasattr(x, "dtype") and is_float(x))
    return list(map(as_float, floats)), lambda floats, *seen: apply(rebuild(floats), *seen)
