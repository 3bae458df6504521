"""Tests on a few thousand draws that the rule for a model's gradient is right near a design."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._inference.batching import THRESHOLD, each
from jaxnest._reasons import Code, Reason, with_figures
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, is_float
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.pairs import features, neighbours

# Thresholds that were set by trial, on the models of `tests/design/test_gain_gradients.py`.
_DRAWS = 4096  # along each of two directions
_REACH = 0.05  # of an input's size: how far a jump is looked for
_ZOOMS = 7  # each by a factor of 4
_LEAST_JUMP = 0.005  # in the chance to tell two thetas apart; an ODE solver's own are smaller
_LEAST_VARIATION = 0.002  # of that chance along the line, for a search to count
_LEAST_SHARE = 0.02  # of the total variation, that jumps must make up

JUMPS = Reason(
    Code.biased_gradient,
    "The gradient is biased: near this design the likelihood jumps as the design moves, as with "
    "bounded noise, a change point or a hard switch.",
    "Smooth the jump, with a sigmoid or normal noise, or compare designs by their gains alone, "
    "which are not affected.",
)
MISMATCH = Reason(
    Code.biased_gradient,
    "The gradient is biased: the likelihood's derivative does not match how simulate changes with "
    "the design.",
    "Keep every term of log_likelihood that depends on the design. If the range of the outcome "
    'moves with the design, leave the Experiment\'s gradient at "auto", and draw the noise with '
    "jax.random outside any while_loop.",
)
UNCHECKED = Reason(
    Code.biased_gradient,
    "The gradient could not be checked for bias: the model raised {} at designs near this one.",
    "Clip the design inside the model, so that it is defined a little beyond its bounds.",
)


def rule_diagnostics(simulator: Simulator, inputs: list[Array]) -> dict[Reason, ArrayLike]:
    """Flags each reason not to believe the gradient at these values of `simulator.inputs`."""
    tests: dict[Reason, Callable[..., Array]] = {}
    if simulator.rule == "score":
        tests[MISMATCH] = _score_is_wrong
    if simulator.rule != "score" or simulator.likelihood_has_steps(in_design=True):
        tests[JUMPS] = _jumps
    if not inputs or (simulator.rule == "pathwise" and simulator.is_smooth):
        return {}

    def run(inputs: list[Array]) -> dict[Reason, ArrayLike]:
        def along(trial: tuple[Array, list[Array]]) -> dict[Reason, ArrayLike]:
            line = _ModelAlongLine(simulator, inputs, trial[1])
            return {message: test(trial[0], line) for message, test in tests.items()}

        keys = jax.random.split(fixed_key(0x3C6EF372), 3)
        return jax.tree.map(jnp.any, lax.map(along, (keys[:2], directions(keys[2], inputs))))

    try:
        return jax.block_until_ready(compiled(run, inputs))
    except Exception as error:  # as when the model raises just beyond this design
        return {with_figures(UNCHECKED, type(error).__name__): jnp.bool_(True)}


def directions(key: Array, inputs: list[Array]) -> list[Array]:
    """Gives two directions of about the inputs' size: one all upwards and one with random signs."""

    def of_leaf(key: Array, x: Array) -> Array:
        if not is_float(x):
            return jnp.zeros((2, *x.shape), x.dtype)
        typical = jnp.sqrt(jnp.mean(x**2))
        size = jnp.maximum(jnp.abs(x), jnp.where(typical > 0, typical / 10, 1))
        weight = jax.random.uniform(key, (2, *x.shape), x.dtype, -1, 1)
        shares = weight.at[0].set(jnp.abs(weight[0])) + jnp.sign(weight).at[0].set(1)
        return size[None] * shares / 2

    return list(map(of_leaf, jax.random.split(key, len(inputs)), inputs))


class _ModelAlongLine:
    """The model along `inputs + s * direction`."""

    def __init__(self, simulator: Simulator, inputs: list[Array], direction: list[Array]) -> None:
        self.simulator, self._inputs, self._direction = simulator, inputs, direction

    def at(self, s: Array | float) -> list[Array]:
        return _moved(self._inputs, self._direction, s)

    def prior(self, key: Array) -> PyTree:
        return self.simulator.prior(key, self._inputs)

    def outcome_with_fixed_draws(
        self, key: Array, theta: PyTree
    ) -> Callable[[Array | float], PyTree]:
        """Returns the outcome along the line with its draws held fixed, to first order."""
        y, grad = jax.jvp(lambda s: self.simulator.draw(key, theta, self.at(s))[0], (0.0,), (1.0,))
        return lambda s: _moved(y, grad, s)


def _moved(tree: PyTree, direction: PyTree, s: Array | float) -> PyTree:
    return jax.tree.map(
        lambda x, v: (x + s * v).astype(x.dtype) if is_float(x) else x, tree, direction
    )


def _jumps(key: Array, line: _ModelAlongLine) -> Array:
    """Searches for a jump: it closes in on the steepest place of each draw's likelihood ratio."""
    simulator = line.simulator

    def bisect(
        reach: Array, key: Array, theta: PyTree, other: PyTree
    ) -> tuple[Array, Array, Array]:
        held = line.outcome_with_fixed_draws(key, theta) if simulator.rule == "score" else None

        def look(s: Array) -> tuple[Array, Array]:
            y, sides = (
                (held(s), jnp.zeros(0)) if held else simulator.simulate(key, theta, line.at(s))
            )
            pair = jax.tree.map(lambda *x: jnp.stack(x), theta, other)
            own, rival = jax.vmap(lambda x: simulator.log_likelihood(y, x, line.at(s)))(pair)
            return jax.nn.sigmoid(rival - own), sides

        def zoom(span: PyTree, _: None) -> tuple[PyTree, PyTree]:
            start, width = span
            chances, sides = jax.vmap(look)(start + width * np.linspace(0, 1, 5, dtype=np.float32))
            steps = jnp.nan_to_num(jnp.diff(chances))
            odd = jnp.abs(steps - (steps.sum() - steps.max() - steps.min()) / 2)
            index = jnp.argmax(odd)
            excused = (sides[index] != sides[index + 1]).any()
            span = start + width / 4 * index.astype(width.dtype), width / 4
            return span, (jnp.abs(steps).sum(), jnp.where(excused, 0, odd[index]))

        whole = -reach, 2 * reach
        (place, _), (variation, jump) = lax.scan(zoom, whole, length=_ZOOMS)
        return place, variation[0], jump[-1]

    trials = neighbours(key, line.prior, _DRAWS)

    def search(state: PyTree) -> PyTree:
        reach = state[0]
        place, variation, jump = each(functools.partial(bisect, reach), *trials)
        # A jump at one design for all draws is a step of the gain itself, and its slope is right.
        shared = jnp.abs(place - place[jnp.argmax(jump)]) < 4 * reach / 4**_ZOOMS
        jump = jnp.where(shared | (jump < _LEAST_JUMP), 0, jump)
        found = ((jump > 0).sum() >= 2) & (jump.sum() > _LEAST_SHARE * variation.sum())
        # A design near 0 may be far smaller than its natural scale. Then nothing was seen yet.
        return 8 * reach, found, ~found & (variation.mean() < _LEAST_VARIATION) & (reach < 100)

    first = jnp.float32(_REACH), jnp.bool_(False), jnp.bool_(True)
    return lax.while_loop(lambda state: state[2], search, first)[1]


def _score_is_wrong(key: Array, line: _ModelAlongLine) -> Array:
    """Compares two estimates of how fast the means of a constant and of the outcome change.

    One is a difference of simulations with common noise, and the other is the score rule.
    """
    simulator, wide, narrow = line.simulator, 0.04, 0.002
    ends = np.array([-1, 1], np.float32)

    def trial(key: Array) -> PyTree:
        prior_key, key = jax.random.split(key)
        theta = line.prior(prior_key)
        held = line.outcome_with_fixed_draws(key, theta)
        near = narrow * ends
        low, high = jax.vmap(lambda s: simulator.log_likelihood(held(s), theta, line.at(s)))(near)
        simulated = jax.vmap(lambda s: simulator.simulate(key, theta, line.at(s))[0])(wide * ends)
        held_features = jax.vmap(lambda s: features(held(s)))(narrow * ends)
        return ((high - low) / (2 * narrow), jax.vmap(features)(simulated), held_features)

    score, simulated, held = each(trial, jax.random.split(key, _DRAWS))
    centre = jnp.nanmean(held, (0, 1), keepdims=True)
    spread = jnp.nanstd(held, (0, 1), keepdims=True) + 0.3 * jnp.abs(centre) + 1e-30
    simulated, held = (jnp.nan_to_num(jnp.tanh((x - centre) / spread)) for x in (simulated, held))
    score = jnp.where(jnp.isfinite(score), score, 0)[:, None]
    direct = (simulated[:, 1] - simulated[:, 0]) / (2 * wide)
    by_rule = (held[:, 1] - held[:, 0]) / (2 * narrow) + held.mean(1) * score
    gaps = jnp.concatenate([score, by_rule - direct], 1)
    # The differences have errors of their own. Those of a discrete outcome are mostly 0, and
    # their spread does not allow for the few that were not drawn.
    unseen = np.append(0, np.full(direct.shape[1], THRESHOLD / wide / _DRAWS))
    slack = 0.03 * jnp.abs(jnp.concatenate([score, direct], 1)).mean(0) + unseen + 1e-3
    return (jnp.abs(gaps.mean(0)) > THRESHOLD * gaps.std(0) / _DRAWS**0.5 + slack).any()
