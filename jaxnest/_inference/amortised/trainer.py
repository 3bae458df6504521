"""Neural posterior estimation (Papamakarios and Murray 2016).

The networks maximise the mean of `log q(theta | y)` over simulated pairs, which minimises the mean
Kullback-Leibler divergence from the true posterior.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnest._inference.amortised.conditionals import (
    TRACED,
    Conditional,
    Specification,
    evidence_of,
)
from jaxnest._inference.amortised.network import Network
from jaxnest._inference.batching import drawn, nanoseconds
from jaxnest._inference.model import Model, joint
from jaxnest._inference.training.loop import Schedule, optimizer_step, skipping_nonfinite, train
from jaxnest._inference.transforms.whitening import Whitening
from jaxnest._settings import key_of
from jaxnest._toolkit import Goal
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, flattened, is_concrete, taken, tree_where

_BATCH = 256  # pairs in a step; fewer give a noisier gradient, and more a slower step
_CHUNK = 50  # steps between looks from the host; fewer add calls, and more overrun a time limit
_DRAWS = 1024  # simulations in one call; fewer add calls, and more overshoot what a chunk needs
_PILOT = 16  # calls, for the whitening and for validation; with fewer, both are noisy
_MAX_NUMBERS = 2**24  # in a chunk or a pilot, to bound memory; a pool holds 4 times as many
# Modelled nanoseconds of simulation, for each pair that is trained on. With more, simulation takes
# most of the time; with less, pairs are reused more and the network overfits.
_AFFORDABLE = 6000.0
_LEAST_FRESH = 1 / 32  # the least share of a batch that is newly simulated, against overfitting
_WARM_UP = 40  # steps; with fewer, Adam takes full steps before its moments are known
RATE = 8e-3  # the peak learning rate of Adam; a higher one is unstable, and a lower one is slow


class Pairs(NamedTuple):
    """Simulated pairs of an outcome and theta, along the leading axis."""

    evidence: Array
    z: Array
    inside: Array  # which numbers of theta have coordinates


def _joined(parts: list[Pairs]) -> Pairs:
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


class Trainer:
    """The state of a training, on the host. A costly simulator's pairs are used many times."""

    def __init__(
        self,
        seed: np.ndarray,
        model: Model,
        spec: Specification,
        place: PyTree,
        design_at: Callable[[Array, PyTree], PyTree],
        optimizer: optax.GradientTransformation | None = None,
        pilot: int = _PILOT,
        networks: Sequence[Network] = (),
    ) -> None:
        """Prepares to train on pairs simulated at the designs `design_at(key, place)`.

        `pilot` is the number of simulator calls that the whitening is fitted to.

        Training goes on from `networks`, if there are any.
        """
        self.spec, self.steps = spec, 0
        self.networks = list(networks)
        self._rng = np.random.default_rng(seed)

        def pair(place: PyTree, key: Array) -> Pairs:
            key, design_key = jax.random.split(key)
            design = design_at(design_key, place)
            theta, y = joint(model, key, design)
            z, log_jacobian = spec.bijector.encode(flattened(theta))
            return Pairs(evidence_of(y, design).astype(z.dtype), z, log_jacobian > -np.inf)

        def simulate(words: Array, place: PyTree) -> Pairs:
            return drawn(functools.partial(pair, place), key_of(words), _DRAWS)

        self._simulate = Compiled.of(simulate, self._words(), place)
        if not is_concrete((self._simulate.constants, place)):
            raise TypeError(TRACED)
        cost = nanoseconds(functools.partial(pair, place))
        self.fresh = float(np.clip(_AFFORDABLE / cost, _LEAST_FRESH, 1))
        self._most = _MAX_NUMBERS // self._simulate.traced.result.evidence.shape[1]
        self.chunk = int(np.clip(self._most // _BATCH, 1, _CHUNK))
        calls = np.clip(min(self._most / _DRAWS, 4 * _PILOT * self.fresh), 1, pilot)
        self._pilot_words = [self._words() for _ in range(int(calls))]
        self.move(place)

        self._scheduled = optimizer is None
        adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0, b2=0.99))
        optimizer = skipping_nonfinite(optimizer or adam)
        self._state = jax.jit(optimizer.init)([x.weights for x in self.networks])
        self._step = Compiled.of(
            functools.partial(_steps, spec.conditionals, optimizer),
            self.networks,
            self._state,
            self._batches(self._pilot),
            np.zeros(self.chunk, np.float32),
            runs_for="minutes",
        )

    def move(self, place: PyTree) -> None:
        """Goes on at another design.

        The pilot keeps its keys, so the whitening changes smoothly.
        """
        self._place = place
        self._pool = self._pilot = self._simulated(self._pilot_words)
        self._held_out: Pairs | None = None
        self._owed, networks = 0.0, []
        for index, conditional in enumerate(self.spec.conditionals):
            pilot = taken(self._pilot, self._pilot.inside[:, conditional.free].all(1))
            context = conditional.context(pilot.evidence, pilot.z)
            whitening = Whitening.of(context, pilot.z[:, conditional.continuous])
            if self.networks:
                if whitening.centre.shape != self.networks[index].whitening.centre.shape:
                    raise ValueError(
                        "The proposal was fitted to outcomes or designs of other shapes. Fit "
                        "another with fit_proposal."
                    )
                networks.append(self.networks[index]._replace(whitening=whitening))
            else:
                networks.append(Network.start(self._rng, whitening, conditional.discrete.size))
        self.networks = jax.device_put(networks)

    def fit(self, steps: int, peak: float, goal: Goal) -> None:
        """Trains with a learning rate that warms up and then decays, sooner if time runs short."""
        schedule = Schedule(goal.part(max_n=steps), goal.clock.spent)
        warm_up = optax.linear_schedule(0, 1, min(_WARM_UP, steps / 4))
        decay = optax.cosine_decay_schedule(peak, steps)

        def chunk(done: int) -> tuple[int, str]:
            first = round(schedule.share(done) * steps)
            middles = first + 0.5 + np.arange(self.chunk, dtype=np.float32)
            rates = np.asarray(warm_up(middles) * decay(middles))[: steps - first]
            return done + max(len(rates), 1), f"log density {self.train(rates):.3f}"

        train(schedule, chunk)

    def train(self, rates: np.ndarray) -> float:
        """Takes a step at each of up to `chunk` learning rates. Returns the mean log density."""
        padded = np.zeros(self.chunk, np.float32)
        padded[: len(rates)] = rates if self._scheduled else 1
        batches = self._batches(self._more())
        self.networks, self._state, fit = self._step(self.networks, self._state, batches, padded)
        self.steps += len(rates)
        return float(fit)

    def validate(self) -> float:
        """Returns the mean log density of held-out pairs, summed over the networks."""
        if self._held_out is None:
            words = [self._words() for _ in self._pilot_words]
            self._held_out = self._batches(self._simulated(words))
        still = np.zeros(self.chunk, np.float32)
        return float(self._step(self.networks, self._state, self._held_out, still)[2])

    def _words(self) -> np.ndarray:
        return self._rng.integers(2**32, size=2, dtype=np.uint32)

    def _simulated(self, words: list[np.ndarray]) -> Pairs:
        pairs = _joined([self._simulate(x, self._place) for x in words])
        if not self.spec.has_likelihood and np.isnan(pairs.evidence).any():
            raise ValueError(
                f"simulate gave NaN in {np.isnan(pairs.evidence).any(1).mean():.2%} of its draws. "
                "If that marks a missing value, return a number and a flag instead."
            )
        return pairs

    def _more(self) -> Pairs:
        size = self.chunk * _BATCH
        self._owed += self.fresh * size / _DRAWS
        fresh = [self._words() for _ in range(math.ceil(self._owed))]
        self._owed -= len(fresh)
        if self.fresh == 1 and fresh:
            return self._simulated(fresh)
        if fresh:
            self._pool = taken(_joined([self._simulated(fresh), self._pool]), slice(4 * self._most))
        return taken(self._pool, self._rng.integers(len(self._pool.z), size=size))

    def _batches(self, pairs: Pairs) -> Pairs:
        return taken(pairs, np.arange(self.chunk * _BATCH).reshape(self.chunk, -1) % len(pairs.z))


def _steps(
    conditionals: list[Conditional],
    optimizer: optax.GradientTransformation,
    networks: list[Network],
    state: PyTree,
    batches: Pairs,
    rates: Array,
) -> tuple[list[Network], PyTree, Array]:
    def rebuilt(weights: PyTree) -> list[Network]:
        return [x._replace(weights=w) for x, w in zip(networks, weights, strict=True)]

    def loss(weights: PyTree, pairs: Pairs) -> Array:
        def log_prob(conditional: Conditional, network: Network, pair: Pairs) -> Array:
            context = conditional.context(pair.evidence, pair.z)
            continuous = pair.z[conditional.continuous]
            discrete = pair.z[conditional.discrete]
            log_q = network.log_prob(context, continuous, discrete, conditional.cells)
            return jnp.where(pair.inside[conditional.free].all(), log_q, 0)

        pieces = zip(conditionals, rebuilt(weights), strict=True)
        means = [jax.vmap(functools.partial(log_prob, *x))(pairs).mean() for x in pieces]
        return -jnp.stack(means).sum()

    def step(carry: PyTree, row: tuple[Pairs, Array]) -> tuple[PyTree, Array]:
        (weights, state), (pairs, rate) = carry, row
        value, grad = jax.value_and_grad(loss)(weights, pairs)
        # A rate of 0 marks the padding of a short chunk.
        return tree_where(
            rate > 0, optimizer_step(optimizer, weights, state, grad, rate), carry
        ), value

    first = ([x.weights for x in networks], state)
    (weights, state), values = lax.scan(step, first, (batches, rates))
    return rebuilt(weights), state, -values.mean()
