"""Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra 2006).

The likelihood of new data is raised to a power that grows from 0 to 1, in steps that each keep half
of the effective sample size. After each step the particles are resampled, and moved by independence
and random-walk Metropolis. The independence moves also set the weights of separate modes right.

A mode that the particles once lost cannot come back that way. So a second population is run from
the prior on all the data, and the two are pooled. Data may also point to a value that is too rare
for any particle of the prior to have it, so a third is annealed from an overdispersed law (Neal
2001).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special

from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._inference.smc.data import Data
from jaxnest._inference.smc.metropolis import (
    DRAW,
    INDEPENDENT,
    RANDOM_WALK,
    STAY,
    Kernels,
    Moved,
    Particles,
    overdispersed_draws,
)
from jaxnest._inference.smc.resampling import effective_size, systematic_resampling
from jaxnest._inference.smc.unconstrained import BEYOND_REACH, UnconstrainedPrior
from jaxnest._reasons import Code, Reason, with_figures

INDEPENDENT_STEPS = 4  # that make a fresh draw from a particle; with fewer, more draws are copies

# Stages of tempering, after which the result is flagged. Fewer give up on very informative data;
# more delay the flag for data that the model cannot explain.
_MAX_STAGES = 300
# Sweeps of an independence move and a random walk, in one stage. Fewer leave particles stuck; more
# cost time where they cannot move.
_MAX_SWEEPS = 24
_REFIT = 8  # sweeps between fits of the mixture; more keep a poor fit, and fewer cost time
# Populations that are tried, for a theta that the data allow. With fewer, unlikely data are called
# impossible; more delay the error for data that are.
_SEARCHES = 128
# The overdispersed draws that must be possible, for a population to start from them. Fewer give a
# noisy evidence; asking for more skips the search of the tails more often.
_LEAST_OVERDISPERSED = 16
# Nats by which a particle's own mixture beats the other population's, if that one missed its mode.
# With fewer, the noise of the two fits is flagged; with more, a missed mode nearby is not.
FOREIGN = 5.0
_STUCK = Reason(
    Code.degenerate_particles,
    "The particles have degenerated: {:.0%} of them could not be moved far. The posterior is a "
    "thin curved ridge, has very many modes, or is narrower than the floats can hold.",
    "Raise draws in jaxnest.design.update, or restate theta.",
)
UNREACHED = Reason(
    Code.unexplained_data,
    "The data are so far from what the model predicts that the particles did not reach the "
    "posterior.",
    "Check y and its units, and the prior.",
)
_MODES = Reason(
    Code.degenerate_particles,
    "Two independent populations each found a mode that the other missed, so more may be missing.",
    "Raise draws in jaxnest.design.update.",
)
_UNDEFINED = Reason(
    Code.nonfinite,
    "log_likelihood was NaN or +inf at {:.1%} of the thetas that were tried, inside the prior's "
    "support. They were taken as impossible.",
    "Make it finite or -inf there.",
)


class Impossible(ValueError):
    """No theta allows the data."""


class Population(NamedTuple):
    """Particles from a posterior. All of the likelihood is in `fixed`."""

    particles: Particles
    gmm: GaussianMixture
    log_evidence: float  # of all the data
    reasons: tuple[Reason, ...] = ()
    # Since the last pooling, the most nats by which any theta can have gained on the particles.
    possible_gain: float = 0.0


@dataclasses.dataclass(eq=False)
class Sampler:
    """The state of one update."""

    rng: np.random.Generator
    prior: UnconstrainedPrior
    data: Data
    kernels: Kernels
    trials: int = 0
    undefined: int = 0
    is_overdispersed: bool = False  # whether the tempering starts from the overdispersed law

    def __post_init__(self) -> None:
        self._tables = jax.device_put(self.data.tables)

    def from_prior(self) -> Population:
        """Returns a population from the prior, with all the data tempered in."""
        z = np.asarray(self.kernels.from_prior(self._words()))
        start = Population(Particles(z, *np.zeros_like(z[[0, 0]])), self._fitted(z), 0.0)
        return self.advanced(start, 0)

    def with_tails(self, population: Population) -> Population:
        """Pools the population with one that starts far out in the prior's tails."""
        wide = dataclasses.replace(self, is_overdispersed=True)
        particles = wide._overdispersed(population, 0)
        if (particles.fixed + particles.tempered > -np.inf).sum() < _LEAST_OVERDISPERSED:
            return population
        start = Population(particles, population.gmm, -self.prior.log_constant)
        other = wide.advanced(start, 0)
        # If it found no more mass, then its troubles on the way say nothing about the posterior.
        if other.reasons and other.log_evidence < population.log_evidence + 0.5:
            return population
        return self.pooled(population, other)

    def advanced(self, start: Population, first: int) -> Population:
        """Tempers the rounds from `first` on."""
        gmm, log_evidence, power, stages, stuck = start.gmm, start.log_evidence, 0.0, 0, 0.0
        particles, log_share = self._allowed(start, first)
        log_evidence, best = log_evidence + log_share, float(particles.tempered.max())
        if first:
            anywhere = particles._replace(z=np.asarray(self.kernels.from_prior(self._words())))
            usual = self._moved(anywhere, gmm, STAY, first).particles
            # A copy draws these, so that a likelihood which fails far out is not held against it.
            far = dataclasses.replace(self)._overdispersed(start, first)
            best_far = far.tempered[far.fixed > -np.inf].max(initial=best)
            best = max(best, usual.tempered.max(), best_far)
        while power < 1 and stages < _MAX_STAGES:
            is_possible = particles.fixed > -np.inf
            log_factors = np.where(is_possible, particles.tempered, -np.inf).astype(float)
            step = _step(log_factors, 1 - power)
            log_mean = special.logsumexp(step * log_factors) - math.log(len(log_factors))
            log_evidence = log_evidence + log_mean
            power = 1.0 if step == 1 - power else power + step
            floor = 1e-4 * particles.z.var(1) * (np.isfinite(log_factors).mean() < 0.02)
            particles = particles.taken(self._resampled(step * log_factors))
            particles, gmm, stuck = self._mixed(particles, first, power, floor)
            stages += 1
        reasons = (UNREACHED,) * (power < 1) + (with_figures(_STUCK, stuck),) * (stuck > 0.5)
        whole = Particles(particles.z, particles.fixed + particles.tempered, 0 * particles.tempered)
        possible_gain = start.possible_gain + max(best - log_evidence + start.log_evidence, 0)
        return Population(whole, gmm, log_evidence, reasons, possible_gain)

    def pooled(self, one: Population, other: Population) -> Population:
        """Pools two populations, each in proportion to the evidence that it found."""
        shares = special.softmax([one.log_evidence, other.log_evidence])
        if shares.min() < 1e-3:
            return (one, other)[shares.argmax()]._replace(possible_gain=0.0)
        foreign = []
        for own, rival in (one, other), (other, one):
            mine, theirs = (
                self._moved(own.particles, x.gmm, STAY).log_proposal for x in (own, rival)
            )
            foreign.append((mine - theirs > FOREIGN).mean())
        both = Particles(*(np.concatenate(x, -1) for x in zip(one[0], other[0], strict=True)))
        index = self._resampled(np.repeat(np.log(shares), len(one.particles.fixed)))
        kept = both.taken(self.rng.permutation(index)[: len(one.particles.fixed)])
        particles, gmm, stuck = self._mixed(kept, self.data.rounds, 1.0, 0.0, 0.02)
        earlier = one.reasons + other.reasons
        flags = {
            _MODES: (shares * foreign).min() > 0.02 or _MODES in earlier,
            with_figures(_STUCK, stuck): stuck > 0.5,
            UNREACHED: UNREACHED in earlier,
        }
        reasons = tuple(filter(flags.get, flags))
        log_evidence = float(shares @ [one.log_evidence, other.log_evidence])
        return Population(particles, gmm, log_evidence, reasons)

    def finished(self, population: Population) -> tuple[Population, np.ndarray, float]:
        """Takes the last independence steps.

        It returns the population, its log weights, and the share of particles that never moved.
        """
        particles, stayed = population.particles, True
        for _ in range(INDEPENDENT_STEPS):
            particles, accepted, log_proposal, _ = self._moved(
                particles, population.gmm, INDEPENDENT
            )
            stayed &= ~accepted
        share = self.undefined / self.trials
        reasons = population.reasons + (with_figures(_UNDEFINED, share),) * (share > 1e-3)
        reasons += (BEYOND_REACH,) * bool(self.prior.is_near_reach(particles.z).mean() > 0.01)
        population = population._replace(particles=particles, reasons=reasons)
        return population, particles.fixed - log_proposal, float(np.mean(stayed))

    def log_constant(self, population: Population, error: float, most: int) -> tuple[float, float]:
        """Estimates the target's log constant and its error, by sampling from the mixture."""
        weights: list[np.ndarray] = []
        while True:
            for _ in range(max(len(weights), 4)):
                drawn = self._moved(population.particles, population.gmm, DRAW)
                weights.append(drawn.particles.fixed.astype(float) - drawn.log_proposal)
            top = np.max(weights)
            x = np.exp(np.array(weights) - top)
            found = x.std() / x.mean() / math.sqrt(x.size)
            if found < error or x.size >= most:
                return float(top + np.log(x.mean())), float(found)

    def _overdispersed(self, like: Population, first: int) -> Particles:
        """Draws particles from the overdispersed law, with their log densities."""
        z = overdispersed_draws(self.rng, *like.particles.z.shape).astype(like.particles.z.dtype)
        return self._moved(like.particles._replace(z=z), like.gmm, STAY, first).particles

    def _allowed(self, start: Population, first: int) -> tuple[Particles, float]:
        """Draws until some particles allow the data. It also returns the log share of tries."""
        particles = start.particles
        for tries in range(1, _SEARCHES + 1):
            found = self._moved(particles, start.gmm, STAY, first)
            if tries == 1 and found.undefined.any() and not self.is_overdispersed:
                raise ValueError(
                    f"log_likelihood of y is NaN or +inf for {found.undefined.mean():.1%} of the "
                    "thetas. Check that y is finite and an outcome that simulate can give."
                )
            if (found.particles.fixed + found.particles.tempered > -np.inf).any():
                return found.particles, -math.log(tries)
            if first == 0:
                particles = particles._replace(z=np.asarray(self.kernels.from_prior(self._words())))
            else:
                old = found.particles._replace(tempered=np.zeros_like(particles.tempered))
                trial = self._moved(old, start.gmm, DRAW, first).particles
                chosen = np.log(self.rng.random(len(old.fixed))) < trial.fixed - old.fixed
                particles = particles._replace(z=np.where(chosen[None], trial.z, particles.z))
        raise Impossible(impossible_data_message(_SEARCHES * len(particles.fixed)))

    def _mixed(
        self,
        particles: Particles,
        first: int,
        power: float,
        floor: np.ndarray | float,
        goal: float = 0.15,
    ) -> tuple[Particles, GaussianMixture, float]:
        """Moves the particles until all but `goal` have accepted an independent draw.

        It returns them, the mixture, and the share that have not.
        """
        stayed = np.ones(len(particles.fixed), bool)
        for sweep in range(_MAX_SWEEPS):
            if sweep % _REFIT == 0:
                gmm = self._fitted(particles.z, floor * 0.1**sweep)
            independent = self._moved(particles, gmm, INDEPENDENT, first, power)
            particles = self._moved(independent.particles, gmm, RANDOM_WALK, first, power).particles
            stayed &= ~independent.accepted
            # After a collapse, the first mixture is too narrow for its moves to say much.
            if stayed.mean() < goal and (sweep >= _REFIT or not np.any(floor)):
                break
        return particles, gmm, float(stayed.mean())

    def _moved(
        self,
        particles: Particles,
        gmm: GaussianMixture,
        kind: int,
        first: int | None = None,
        power: float = 1.0,
    ) -> Moved:
        dtype, first = (self.prior.example.dtype, self.data.rounds if first is None else first)
        settings = (
            np.int32(kind),
            np.int32(first),
            dtype.type(power),
            np.bool_(self.is_overdispersed),
        )
        mixture = gmm.components(dtype)
        moved = self.kernels.move(self._words(), particles, mixture, *settings, self._tables)
        moved = jax.tree.map(np.asarray, moved)
        self.trials += len(moved.undefined)
        self.undefined += int(moved.undefined.sum())
        return moved

    def _fitted(self, z: np.ndarray, floor: np.ndarray | float = 0.0) -> GaussianMixture:
        return GaussianMixture.of(self.rng, z, floor + self.prior.cells.astype(float) ** 2 / 100)

    def _resampled(self, log_weights: np.ndarray) -> np.ndarray:
        return systematic_resampling(self.rng.random(), log_weights, len(log_weights))

    def _words(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)


def impossible_data_message(draws: int) -> str:
    """Returns the message for data that no theta allows."""
    return (
        f"The model calls y impossible: with the earlier data, its log_likelihood is -inf for all "
        f"of {draws:,} thetas. Check y and design, or let the model allow for outliers."
    )


def _step(log_factors: np.ndarray, most: float) -> float:
    """Returns the largest rise in the power that keeps half of the possible particles."""
    alive = log_factors[log_factors > -np.inf]

    def excess(log_step: float) -> float:
        return effective_size(math.exp(log_step) * alive) / len(alive) - 0.5

    if excess(math.log(most)) >= 0:
        return most
    return math.exp(optimize.brentq(excess, -100, math.log(most), xtol=0.02))
