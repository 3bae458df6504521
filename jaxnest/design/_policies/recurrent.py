"""The default network: a recurrent one that tracks the posterior, and places designs by it.

Each nat shrinks the posterior, and a network that worked in the prior's units would run out of
precision. So the state holds a centre and a log scale for each component of a mixture, and the
network moves a centre in units of its scale. A design is placed in the same way: attention picks
one of several linear maps of the centres, and adds an offset whose size follows the scales.

Every array has the rollouts along its last axis.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.amortised.conditionals import Conditional
from jaxnest._inference.mixtures.heavy_tailed import HeavyTailedMixture

Weights = dict[str, Array]

_WIDTH = 96  # hidden units; fewer remember less of the history, and a step costs about their square
_COMPONENTS = 4  # of the posterior mixture; fewer merge separate modes, and more slow every step
_ANCHORS = 4  # linear maps from the centres to a design; with fewer, it cannot follow each mode
_MAX_CORRELATED = 16  # coordinates; beyond them a covariance is diagonal, as a full one is costly
_EVEN = 0.2  # of the weight is shared evenly, so that no component stops learning
_FREEDOM = 6.0  # of an isotropic component's tails; with more, a far theta dominates the gradient


class Scales(NamedTuple):
    """The scales of an outcome's numbers and of their signed logs, under random designs."""

    least: np.ndarray  # below this size, a signed log is straight
    centre: np.ndarray
    spread: np.ndarray

    @staticmethod
    def of(outcomes: np.ndarray) -> "Scales":
        """Fits the scales to outcomes `(numbers, draws)`."""
        sizes = np.abs(outcomes.astype(np.float64))
        least = np.array([np.quantile(x[x > 0], 0.02) if x.any() else 1 for x in sizes])
        both = np.concatenate([outcomes, np.arcsinh(outcomes / least[:, None])])
        parts = least, both.mean(1), np.where(both.std(1) > 0, both.std(1), 1)
        return Scales(*(x.astype(outcomes.dtype) for x in parts))

    def features(self, y: Array) -> Array:
        """Returns the outcomes and their signed logs, standardised and bounded."""
        both = jnp.concatenate([y, jnp.arcsinh(y / self.least[:, None])])
        x = (both - self.centre[:, None]) / self.spread[:, None]
        return _squashed(jnp.clip(x, -1e6, 1e6), 16)


class RecurrentState(NamedTuple):
    """The network's state after some rounds."""

    memory: Array
    centre: Array  # (coordinates * components, rollouts)
    log_scale: Array
    heads: Array


class Placement(NamedTuple):
    """How a design was placed. The first axis of the last three is the anchors'."""

    u: Array
    spread: Array
    anchors: Array
    log_spreads: Array
    attention: Array


@dataclasses.dataclass(frozen=True, eq=False)
class RecurrentPolicy:
    """The default policy network, for a conditional density and a design of a given size."""

    conditional: Conditional
    scales: Scales
    design_size: int

    def start(self, rng: np.random.Generator, rounds: int) -> Weights:
        """Returns untrained weights. Those named `round_*` have a row for each round."""
        slots, n, heads = self._size * _COMPONENTS, self.design_size, sum(self._heads)
        inputs = 3 * len(self.scales.least) + n + _ANCHORS * (n + 1) + 2 * slots + 1 + _WIDTH
        shapes = sum(self._shapes) * _COMPONENTS

        def dense(rows: int, columns: int, gain: float = 1) -> np.ndarray:
            return rng.standard_normal((rows, columns)) * gain / math.sqrt(columns)

        drawn = {
            "input": dense(_WIDTH, inputs),
            "gate": dense(2 * _WIDTH, _WIDTH),
            "hidden": dense(_WIDTH, _WIDTH),
            "heads": dense(heads, _WIDTH, 0.02),
            "first_centre": 0.5 * rng.standard_normal(slots),
            "round_offset": 0.7 * rng.standard_normal((rounds, n)),
        }
        zero = {
            "gate_bias": 2 * _WIDTH,
            "heads_bias": heads,
            "anchors": (_ANCHORS * n, slots),
            "anchors_bias": _ANCHORS * n,
            "spreads": (_ANCHORS, slots),
            "shapes": (shapes, _WIDTH),
            "shapes_bias": shapes,
            "first_memory": _WIDTH,
            "first_log_scale": slots,
            "first_heads": heads,
            "round_input": (rounds, _WIDTH),
            "round_hidden": (rounds, _WIDTH),
            "round_attention": (rounds, _ANCHORS),
        }
        every = drawn | {name: np.zeros(shape) for name, shape in zero.items()}
        return {name: x.astype(self.scales.least.dtype) for name, x in every.items()}  # type: ignore[misc]

    def first(self, w: Weights, rollouts: int) -> RecurrentState:
        """Returns the state before any round."""
        tiled = (jnp.tile(w[f"first_{x}"][:, None], (1, rollouts)) for x in RecurrentState._fields)
        return RecurrentState(*tiled)

    def placement(self, w: Weights, state: RecurrentState) -> Placement:
        """Returns the next design. Here `w` holds only this round's rows."""
        _, _, scores, offset, log_spreads, _, _ = _split(state.heads, self._heads)
        anchors = 0.3 * (w["anchors"] @ state.centre + w["anchors_bias"][:, None])
        anchors = anchors.reshape(_ANCHORS, self.design_size, -1)
        log_spreads = jnp.clip(log_spreads + 0.1 * w["spreads"] @ state.log_scale, -10, 2)
        attention = jax.nn.softmax(2 * (scores + w["round_attention"][:, None]), 0)
        spread = jnp.exp((attention * log_spreads).sum(0, keepdims=True))
        u = (attention[:, None] * anchors).sum(0) + spread * (offset + w["round_offset"][:, None])
        return Placement(u, spread, anchors, log_spreads, attention)

    def observe(
        self, w: Weights, state: RecurrentState, placement: Placement, u: Array, y: Array
    ) -> tuple[RecurrentState, Array]:
        """Returns the state after the design `u` gave `y`, and the shapes of its components."""
        *_, expected, log_precision = _split(state.heads, self._heads)
        features = self.scales.features(y)
        surprise = (features[: len(y)] - expected) * jnp.exp(jnp.clip(log_precision, -5, 8))
        offsets = (u[None] - placement.anchors) * jnp.exp(-placement.log_spreads)[:, None]
        offsets *= lax.rsqrt(1 + (offsets**2).mean(1, keepdims=True) / 4)
        offsets = offsets.reshape(-1, u.shape[1])
        seen = features, jnp.arcsinh(surprise), _squashed(u, 16), offsets, placement.attention
        known = _squashed(state.centre, 6), state.log_scale / 2, jnp.ones_like(u[:1]), state.memory
        x = jax.nn.silu(w["input"] @ jnp.concatenate([*seen, *known]) + w["round_input"][:, None])
        gate, news = jnp.split(w["gate"] @ x + w["gate_bias"][:, None], 2)
        memory = state.memory + jax.nn.sigmoid(gate - 1) * (jnp.tanh(news) - state.memory)
        x += jax.nn.silu(w["hidden"] @ memory + w["round_hidden"][:, None])
        heads = w["heads"] @ x + w["heads_bias"][:, None]
        move, zoom, *_ = _split(heads, self._heads)
        centre = state.centre + jnp.exp(state.log_scale) * _squashed(move, 6)
        log_scale = jnp.clip(state.log_scale + jnp.tanh(zoom / 2), -12, 1)
        shapes = w["shapes"] @ x + w["shapes_bias"][:, None]
        return RecurrentState(memory, centre, log_scale, heads), shapes

    def components(self, centre: Array, log_scale: Array, shapes: Array) -> HeavyTailedMixture:
        """Returns the posterior of one rollout, in the bijector's coordinates."""
        c, k = len(self.conditional.continuous), _COMPONENTS
        centre, log_scale = centre.reshape(-1, k), log_scale.reshape(-1, k)
        weight, heavy, _, stretch, upper = _split(shapes.reshape(-1, k), self._shapes)
        log_diagonal = 0.3 * stretch
        factor: Array = jnp.eye(c, dtype=centre.dtype)[..., None]
        if upper.size:
            rows = _split(upper, list(range(c - 1, -1, -1)))
            factor += jnp.stack([jnp.pad(x, ((c - len(x), 0), (0, 0))) for x in rows])
        return HeavyTailedMixture(
            jnp.log((1 - _EVEN) * jax.nn.softmax(weight[0]) + _EVEN / k),
            0.05 + 0.9 * jax.nn.sigmoid(heavy[0]),
            centre[:c],
            jnp.exp(log_diagonal[:c, None] - log_scale[None, :c]) * factor,
            (log_diagonal - log_scale)[:c].sum(0),
            centre[c:],
            2 * jnp.exp(log_diagonal - log_scale)[c:],
            jnp.zeros((len(centre) - c, c, k), centre.dtype),
        )

    def log_probs(self, centre: Array, log_scale: Array, shapes: Array, z: Array) -> Array:
        """Returns the log posterior density of a rollout's `z`, as it is and made isotropic."""
        conditional, size = self.conditional, self._size
        parts = self.components(centre, log_scale, shapes)
        continuous = z[: len(conditional.continuous)]
        full = parts.log_prob(continuous, z[len(conditional.continuous) :], conditional.cells)
        centre, log_scale, shapes = (
            x.reshape(-1, _COMPONENTS) for x in (centre, log_scale, shapes)
        )
        variance = jnp.exp(2 * log_scale + shapes[2][None]).mean(0)
        variance += float((conditional.cells.half**2).sum()) / (3 * size)
        square = ((z[:, None] - centre) ** 2).sum(0) / variance
        each = size * jnp.log(variance) + (_FREEDOM + size) * jnp.log1p(square / _FREEDOM)
        return jnp.stack([full, jax.nn.logsumexp(parts.log_weight - each / 2)])

    @property
    def _size(self) -> int:
        return len(self.conditional.free)

    @property
    def _heads(self) -> list[int]:
        slots, outcomes = self._size * _COMPONENTS, len(self.scales.least)
        return [slots, slots, _ANCHORS, self.design_size, _ANCHORS, outcomes, outcomes]

    @property
    def _shapes(self) -> list[int]:
        c = len(self.conditional.continuous)
        return [1, 1, 1, self._size, c * (c - 1) // 2 * (c <= _MAX_CORRELATED)]


def by_round(w: Weights) -> Weights:
    """Returns the weights that have a row for each round."""
    return {name: x for name, x in w.items() if name.startswith("round_")}


def _squashed(x: Array, most: float) -> Array:
    """Bounds what the network feeds back to itself, or a rare rollout would run away."""
    return x * lax.rsqrt(1 + (x / most) ** 2)


def _split(x: Array, sizes: list[int]) -> list[Array]:
    return jnp.split(x, np.cumsum(sizes)[:-1].tolist())
