"""A posterior as the next prior: by sequential Monte Carlo, or by importance sampling."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxnest._cache import Cache
from jaxnest._inference.batching import nanoseconds
from jaxnest._inference.draws.priors import MORE_DRAWS, OUTSIDE, DrawsPrior, SmoothedPrior
from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._inference.model import FittedPrior, log_prior, parameters, resamples_of
from jaxnest._inference.smc.data import Data
from jaxnest._inference.smc.metropolis import Kernels, independence_chain
from jaxnest._inference.smc.resampling import effective_size, systematic_resampling
from jaxnest._inference.smc.tempering import (
    INDEPENDENT_STEPS,
    Impossible,
    Population,
    Sampler,
    impossible_data_message,
)
from jaxnest._inference.smc.unconstrained import UnconstrainedPrior
from jaxnest._reasons import Code, Reason, by_importance, out_of_precision, with_figures
from jaxnest._settings import key_of
from jaxnest._toolkit import Resamples, batched
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, as_constant, flattened, inserted, taken, tree_where, unflattened
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.outcomes import PredictiveCheck
from jaxnest.design._model.stacks import count_of

# Thresholds that were set by trial, on the models of `tests/design/test_update.py`.
_UNSEEN = 0.02  # the mass that a lost mode may have regained before a second population looks
_NUISANCE_STEPS = 8  # of the chain that redraws a nuisance
_BATCH = 2**14  # draws of the prior in one call
_MAX_NANOSECONDS, _MAX_DRAWS = 2e9, 2**24  # of those
_LEAST_DRAWS = 2**21  # if they are cheap, so that a rare value is among them
_LEAST_EFFECTIVE = 200  # draws; with fewer, a posterior is flagged
_LEAST_FLOATS = 32  # that a number takes; a normal law then has a standard deviation of 9 of them
_PRIORS = Cache(4)
_UNEXPLAINED = Reason(
    Code.unexplained_data,
    "No theta that was found explains the data. Either they are outliers, or they point to a "
    "value that is too rare to be among the prior's draws.",
    "Check y. Code a discrete number of theta as consecutive whole numbers, with a log_prior that "
    "covers them.",
)
_COARSE = (
    "The posterior is held by {:,.0f} effective particles, which is too few for this gain or this "
    "many outcomes."
)
_MORE_PARTICLES = "Raise draws in jaxnest.design.update."
_FEW = Reason(
    Code.degenerate_particles,
    "The posterior has degenerated to {:.0f} effective draws of the prior.",
    "Give the first Experiment a log_prior, so that particles can move.",
)
_NUISANCE = Reason(
    Code.degenerate_particles,
    "The nuisance cannot be redrawn well from this posterior, so a gain about the target is off.",
    "Raise draws in jaxnest.design.update, or restate theta.",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Belief(FittedPrior):
    """The posterior given the data so far. It is called as a prior is."""

    first: Experiment  # with the prior before any data
    data: Data
    draws: PyTree
    reasons: tuple[Reason, ...]
    fit: PredictiveCheck = dataclasses.field(default=PredictiveCheck(), kw_only=True)  # all rounds

    def checked(self, checks: Sequence[PredictiveCheck]) -> "Belief":
        """Adds the sum of all the rounds' predictive checks to the belief, and what they flag."""
        fit = PredictiveCheck(*map(sum, zip(*checks, strict=True)))  # type: ignore[arg-type]
        # A value that the draws lack has a chance of about 1 in their number. If it gave the data
        # their usual likelihood, it would hold over a hundredth of the posterior.
        is_unexplained = fit.deficit - 3 * math.sqrt(fit.variance) > math.log(self.known_from / 100)
        dtype = jnp.result_type(float)
        diagnostics = {
            out_of_precision("The outcome", dtype): fit.is_rounded,
            out_of_precision("The posterior", dtype): self.is_rounded,
            _UNEXPLAINED: is_unexplained,
        }
        reasons = [*filter(diagnostics.get, diagnostics), *self.reasons]
        if isinstance(self.first.prior, DrawsPrior):
            reasons += self.first.prior.reasons_after(self.draws)
        if isinstance(self.first.prior, SmoothedPrior):
            reasons = [OUTSIDE] * any(x.code == Code.nonfinite for x in reasons) + reasons
        return dataclasses.replace(self, reasons=tuple(by_importance(reasons)), fit=fit)

    @property
    @abc.abstractmethod
    def known_from(self) -> float:
        """The draws that the prior's support is known from, or infinity if it is known exactly."""

    @property
    @abc.abstractmethod
    def is_rounded(self) -> bool:
        """Whether a continuous number of theta has only a few floats left to take."""

    @abc.abstractmethod
    def advanced(self, rng: np.random.Generator, data: Data, count: int) -> "Belief":
        """Returns the belief given data with more rounds, with `count` draws."""

    @property
    def functions(self) -> dict[str, Any]:
        """The functions of the `Experiment` that has this belief for a prior."""
        return {"prior": self, "log_prior": None, "nuisance": None}


@dataclasses.dataclass(frozen=True, eq=False)
class SMCBelief(Belief):
    """A posterior held by particles.

    A draw is a few Metropolis steps from one, so draws do not repeat.
    """

    unconstrained: UnconstrainedPrior
    population: Population
    log_weights: np.ndarray  # of the particles, under their Gaussian mixture
    stayed: float  # the share of the draws that are a particle itself
    kernels: Cache

    @staticmethod
    def of(
        rng: np.random.Generator,
        first: Experiment,
        unconstrained: UnconstrainedPrior,
        data: Data,
        count: int,
        old: "SMCBelief | None" = None,
    ) -> "SMCBelief":
        """Tempers the data in, from the belief before the last round or else from the prior."""
        memory = old.kernels if old else Cache(4)
        unconstrained = unconstrained.for_likelihoods(data.likelihoods)
        sampler = Sampler(rng, unconstrained, data, _kernels(memory, unconstrained, data, count))
        if old is None:
            population = sampler.pooled(sampler.from_prior(), sampler.from_prior())
            population = sampler.with_tails(population)
        else:
            index = systematic_resampling(rng.random(), np.zeros(len(old.log_weights)), count)
            start = old.population._replace(particles=old.population.particles.taken(index))
            population = sampler.advanced(start, old.data.rounds)
            if old.reasons or population.possible_gain > math.log(_UNSEEN * count):
                try:
                    population = sampler.pooled(population, sampler.from_prior())
                except Impossible:  # hard limits have left too little for the prior to find
                    reasons = population.reasons or old.reasons
                    population = population._replace(reasons=reasons, possible_gain=0.0)
                population = sampler.with_tails(population)
        population, log_weights, stayed = sampler.finished(population)
        draws = jax.device_get(sampler.kernels.thetas(population.particles.z))
        rest = population, log_weights, stayed, memory
        return SMCBelief(first, data, draws, population.reasons, unconstrained, *rest)

    def advanced(self, rng: np.random.Generator, data: Data, count: int) -> "SMCBelief":
        return SMCBelief.of(rng, self.first, self.unconstrained, data, count, self)

    @property
    def known_from(self) -> float:
        return self.unconstrained.known_from

    @property
    def is_rounded(self) -> bool:
        columns = _columns(self.draws)[self.unconstrained.conditional.continuous]
        shares = (np.unique(x, return_counts=True)[1] / len(x) for x in columns)
        return any(_LEAST_FLOATS * (x**2).sum() > 1 for x in shares)

    @property
    def functions(self) -> dict[str, Any]:
        nuisance = None if self.unconstrained.nuisance is None else self.redrawn
        return {"prior": self, "log_prior": self.log_density, "nuisance": nuisance}

    def __call__(self, key: Array) -> PyTree:
        key, pick_key = jax.random.split(key)
        pick = jax.random.randint(pick_key, (), 0, len(self.log_weights))
        z = jnp.asarray(self.population.particles.z.T)[pick]
        start = (z, jnp.asarray(self.log_weights)[pick])
        mixture = jax.tree.map(jnp.asarray, self.population.gmm.components(self._dtype))
        return self.unconstrained.theta(
            independence_chain(key, mixture, self._log_target, start, INDEPENDENT_STEPS)[0]
        )[0]

    def fresh(self, rng: np.random.Generator) -> PyTree:
        count, sampler = len(self.log_weights), self._sampler(rng)
        start = self.population.particles.taken(rng.integers(count, size=count))
        moved = sampler.finished(self.population._replace(particles=start))[0]
        return jax.device_get(sampler.kernels.thetas(moved.particles.z))

    def log_density(self, theta: PyTree) -> Array:
        """Returns the posterior's log density, up to a constant that is near 0."""
        log_p = log_prior(self.first, theta)
        inside = log_p > -np.inf
        example = unflattened(jnp.asarray(self.unconstrained.example), self.unconstrained.like)
        safe = tree_where(inside, theta, example)
        total = log_p + self.data.log_likelihoods(safe).sum() - as_constant(self._shift)
        return jnp.where(inside & ~jnp.isnan(total), total, -np.inf)

    def redrawn(self, key: Array, theta: PyTree) -> PyTree:
        """Redraws the nuisance from the posterior given the rest of theta, by a short chain."""
        assert self.unconstrained.nuisance is not None
        z = self.unconstrained.coordinates(theta)
        drawn = self.unconstrained.nuisance[self.unconstrained.conditional.free]
        law = self.population.gmm.given(drawn, z[np.flatnonzero(~drawn)])
        whole = functools.partial(inserted, z, drawn)
        start = z[np.flatnonzero(drawn)], jnp.array(-np.inf, z.dtype)
        x, _ = independence_chain(
            key, law, lambda x: self._log_target(whole(x)), start, _NUISANCE_STEPS
        )
        moved = flattened(self.unconstrained.theta(whole(x))[0])
        flat = jnp.where(self.unconstrained.nuisance, moved, flattened(theta))
        return unflattened(flat, self.unconstrained.like)

    @functools.cached_property
    def constant(self) -> tuple[float, float]:
        sampler = self._sampler(np.random.default_rng(0))
        with jax.core.eval_context():
            found, error = sampler.log_constant(self.population, 4e-4, 2**21)
        return found - float(self._shift), error

    @property
    def resamples(self) -> Resamples | None:
        return resamples_of(self.first)

    @property
    def is_continuous(self) -> bool:
        return len(self.unconstrained.conditional.continuous) == len(self.unconstrained.example)

    def diagnostics(self, gain: ArrayLike, n: int) -> dict[Reason, ArrayLike]:
        effective = len(self.log_weights) / max(self.stayed, 1e-3) ** 2
        return dict.fromkeys(self.reasons, True) | {
            Reason(Code.degenerate_particles, _COARSE.format(effective), _MORE_PARTICLES): n
            > 2 * effective,
            _NUISANCE: self.unconstrained.nuisance is not None and self.stayed > 0.15,
        }

    @property
    def _dtype(self) -> np.dtype:
        return self.unconstrained.example.dtype

    @functools.cached_property
    def _shift(self) -> np.ndarray:
        """The rough log constant of the density."""
        return np.array(np.median(self.log_weights), self._dtype)

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        kernels = _kernels(self.kernels, self.unconstrained, self.data, len(self.log_weights))
        return Sampler(rng, self.unconstrained, self.data, kernels)

    def _log_target(self, z: Array) -> Array:
        theta, log_p = self.unconstrained.theta(z)
        total = log_p + self.data.log_likelihoods(theta).sum()
        return jnp.where(jnp.isfinite(total), total, -np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class ImportanceBelief(Belief):
    """A posterior for a prior with no density: its draws, weighted by the data and resampled."""

    atoms: PyTree
    effective: float
    used: int  # draws of the prior
    spacings: np.ndarray  # the least distance between two of those, for each number of theta

    @staticmethod
    def of(
        rng: np.random.Generator, first: Experiment, data: Data, count: int
    ) -> "ImportanceBelief":
        """Draws from the prior for some seconds at most, until `16 count` draws are effective."""

        def one(key: Array) -> tuple[PyTree, Array]:
            theta = parameters(first, key)
            return theta, data.log_likelihoods(theta).sum()

        def batch(words: Array) -> PyTree:
            return batched(one, key_of(words), jnp.uint32(0), _BATCH)

        draw = Compiled.of(batch, np.zeros(2, np.uint32))
        most = min(_MAX_NANOSECONDS / (data.rounds * _round_nanoseconds(first, data)), _MAX_DRAWS)
        kept, used, effective = [], 0, 0.0
        while used < (most if effective < 16 * count else min(most / 4, _LEAST_DRAWS)):
            for _ in range(max(used // _BATCH // 2, 1)):
                thetas, log_weights = jax.device_get(
                    draw(rng.integers(2**32, size=2, dtype=np.uint32))
                )
                if not (log_weights < np.inf).all():
                    raise ValueError("log_likelihood of y is NaN or +inf for some thetas. Check y.")
                if not used:
                    rows = jax.tree.map(lambda x: np.moveaxis(x, -1, 0), thetas)
                    ordered = np.sort(_columns(rows))
                    gaps = np.diff(ordered)
                    spacings = np.where(gaps > 0, gaps, np.inf).min(1)
                # Light draws are thinned at random, and those that are left carry their weight.
                light = max(special.logsumexp(log_weights) - math.log(64 * count), -1e30)
                keep = np.log(rng.random(_BATCH)) < log_weights - light
                part = thetas, np.maximum(log_weights, light)
                kept.append(jax.tree.map(lambda x, keep=keep: x[..., keep], part))
                used += _BATCH
            thetas, log_weights = jax.tree.map(lambda *x: np.concatenate(x, -1), *kept)
            effective = float(effective_size(log_weights.astype(float))) if log_weights.size else 0
        if not effective:
            raise Impossible(impossible_data_message(used))
        index = rng.permutation(
            systematic_resampling(rng.random(), log_weights.astype(float), 16 * count)
        )
        atoms = jax.tree.map(lambda x: np.moveaxis(x[..., index], -1, 0), thetas)
        reasons = (with_figures(_FEW, effective),) * (effective < _LEAST_EFFECTIVE)
        draws = jax.tree.map(lambda x: x[:count], atoms)
        held = min(effective, 16 * count)
        if isinstance(first.prior, DrawsPrior):  # whose draws are met again and again
            held = min(held, effective / used * first.prior.effective)
        return ImportanceBelief(first, data, draws, reasons, atoms, held, used, spacings)

    def advanced(self, rng: np.random.Generator, data: Data, count: int) -> "ImportanceBelief":
        return ImportanceBelief.of(rng, self.first, data, count)

    @property
    def known_from(self) -> float:
        return self.used

    @property
    def is_rounded(self) -> bool:
        columns = _columns(self.draws)
        floats = np.spacing(np.abs(columns.mean(1)).astype(jnp.result_type(float)))
        is_narrow = columns.std(1) < _LEAST_FLOATS / 4 * floats
        return bool((is_narrow & (self.spacings <= 4 * floats)).any())

    def __call__(self, key: Array) -> PyTree:
        pick = jax.random.randint(key, (), 0, count_of(self.atoms))
        return jax.tree.map(lambda x: jnp.asarray(x)[pick], self.atoms)

    def fresh(self, rng: np.random.Generator) -> PyTree:
        return taken(self.atoms, rng.integers(count_of(self.atoms), size=count_of(self.draws)))

    def diagnostics(self, gain: Any, n: int) -> dict[Reason, ArrayLike]:
        # Among few atoms an outcome cannot say much: the gain falls short by about this.
        capped = gain > math.log(2 * self.effective / math.sqrt(n))
        remedy = MORE_DRAWS if isinstance(self.first.prior, DrawsPrior) else _FEW.remedy
        why = Reason(Code.degenerate_particles, _COARSE.format(self.effective), remedy)
        return dict.fromkeys(self.reasons, True) | {why: capped | (n > 2 * self.effective)}


def unconstrained_prior(frozen: Experiment) -> UnconstrainedPrior:
    """Returns a frozen experiment's prior in the coordinates of particles."""
    name = frozen.prior, frozen.log_prior, frozen.nuisance
    return _PRIORS.get(name, lambda: UnconstrainedPrior.of(frozen))


def _columns(draws: PyTree) -> np.ndarray:
    """Returns `(numbers, draws)` in float64, from a tree with the draws along axis 0."""
    rows = [np.real(x).reshape(len(x), -1) for x in jax.tree.leaves(draws)]
    return np.concatenate(rows, 1, dtype=np.float64).T


def _kernels(memory: Cache, unconstrained: UnconstrainedPrior, data: Data, count: int) -> Kernels:
    def build() -> Kernels:
        rng, size = np.random.default_rng(0), len(unconstrained.conditional.free)
        gmm = GaussianMixture.of(rng, rng.standard_normal((size, 256)), np.ones(size))
        return Kernels(unconstrained, data, gmm.components(unconstrained.example.dtype), count)

    return memory.get((data.layout, count), build)


def _round_nanoseconds(first: Experiment, data: Data) -> float:
    """Returns the modelled time of the costliest round's likelihood, with a draw of theta."""

    def time(likelihood: Callable[..., Array], table: Any) -> float:
        _, constants, y, design = jax.tree.map(lambda x: x[0], table)
        own = nanoseconds(lambda key: likelihood(constants, y, parameters(first, key), design))
        return own - 0.9 * nanoseconds(functools.partial(parameters, first))

    return max(*map(time, data.likelihoods, data.tables), 1.0)
