"""The two priors that draws can give: a fitted density, or else the draws themselves."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._inference.batching import drawn, each
from jaxnest._inference.draws.density import FittedDensity, Sample
from jaxnest._inference.model import FittedPrior, PlainPrior, Prior
from jaxnest._inference.smc.resampling import effective_size, systematic_resampling
from jaxnest._reasons import Code, Reason, with_figures
from jaxnest._settings import fixed_key, key_of
from jaxnest._toolkit import Resamples
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, unflattened

_DRAWS = 4096  # that a prior keeps, for pilots
_COMPARED = 2**16  # draws of a density, whose mean is compared with that of the given ones
_LEAST_EFFECTIVE = 100  # draws; with fewer, their error cannot be trusted either
_MAX_SLOTS = 2**16  # of equal weight, that the draws themselves are put in
MORE_DRAWS = "Give Experiment.from_draws more draws."
_FEW = Reason(
    Code.too_few_draws,
    "The prior's draws are worth only about {:.0f} independent ones: they are few, their weights "
    "are uneven, or their chains have not mixed.{}",
    f"{MORE_DRAWS} If they were sorted or grouped, shuffle them.",
)
_SLOWEST = " The slowest to mix is {}. If that is no parameter, leave it out."
_CAPPED = Reason(
    Code.degenerate_particles,
    "No smooth density fitted the prior's draws, and the outcome says so much that it singles out "
    "a few of them.{}",
    f"{MORE_DRAWS} If simulate can compute a number from the others, leave that number out.",
)
_DETERMINED = " {} is nearly a function of the other numbers."
_BEYOND = Reason(
    Code.unexplained_data,
    "The posterior lies where the first prior had almost no draws, so it rests on how the fitted "
    "density goes on beyond them.",
    "Check y, or fit the model to all the data again.",
)
OUTSIDE = Reason(
    Code.nonfinite,
    "The model fails for some thetas of the density that was fitted to the draws. That density "
    "reaches beyond any constraint, such as a + b < 1, that support= does not state.",
    "State it, as in Experiment.from_draws(..., support=lambda theta: ...).",
)
_AS_RELEASED = (
    "To match a file from release 0.3, the draws are fitted as they were then, with every column "
    "as a free parameter. If one is not, make that file again."
)
_REMARK = (
    "The prior is {} {:,} draws. Their own error counts in the standard error, and no tolerance or "
    "n reduces it."
)


@dataclasses.dataclass(frozen=True, eq=False)
class DrawsPrior(FittedPrior):
    """A prior that is known only from draws."""

    like: PyTree  # the shapes of theta
    sample: Sample  # the draws that were given
    effective: float  # the independent ones that they are worth
    _: dataclasses.KW_ONLY
    slowest: str = ""  # the name of the number that they are worth least for
    notes: str = ""  # on how they were read, for each result to print
    # The draws and the shapes that release 0.3 read from the same argument.
    released: tuple[Sample, PyTree] | None = None

    @functools.cached_property
    def as_released(self) -> "DrawsPrior":
        """The prior that release 0.3 fitted, by which its files know their model."""
        assert self.released is not None
        sample, like = self.released
        known = like, sample, sample.effective_size()[0]
        with jax.core.eval_context():
            density = FittedDensity.of(without_repeats(sample), straightens=False)
        if density is None:
            return EmpiricalPrior(*known, notes=_AS_RELEASED)
        return SmoothedPrior(*known, density, notes=_AS_RELEASED)

    @property
    def count(self) -> int:
        """How many draws were given."""
        return len(self.sample.rows)

    @property
    def first(self) -> Prior:  # type: ignore[override]
        return PlainPrior(self, self.log_density)

    @property
    def log_density(self) -> Any:
        """Its `log_prior`, or None."""
        return None

    @functools.cached_property
    def draws(self) -> PyTree:  # type: ignore[override]
        return self.fresh(np.random.default_rng(0))

    def fresh(self, rng: np.random.Generator) -> PyTree:
        words = rng.integers(2**32, size=2, dtype=np.uint32)
        with jax.core.eval_context():
            found = compiled(lambda x: drawn(self, key_of(x), _DRAWS), words, runs_for="a moment")
        return jax.device_get(found)

    def diagnostics(self, gain: ArrayLike, n: int) -> dict[Reason, ArrayLike]:
        return {self._few: self.effective < _LEAST_EFFECTIVE}

    def reasons_after(self, posterior: PyTree) -> list[Reason]:
        """Returns why draws of a posterior under this prior should not be believed."""
        return [self._few] * (self.effective < _LEAST_EFFECTIVE)

    @property
    def _few(self) -> Reason:
        return with_figures(_FEW, self.effective, self.slowest and _SLOWEST.format(self.slowest))

    def _with_notes(self, text: str) -> str:
        return f"{text} {self.notes}".strip()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SmoothedPrior(DrawsPrior):
    """A density that was fitted to the draws."""

    density: FittedDensity

    def __call__(self, key: Array) -> PyTree:
        return self.density.sample(key, self.like)

    def __repr__(self) -> str:
        size = len(self.density.parameters)
        return self._with_notes(f"<a mixture of {size}, fitted to {self.count:,} draws>")

    @property
    def log_density(self) -> Any:
        return self.density.log_prob

    @property
    def is_continuous(self) -> bool:
        conditional = self.density.conditional
        return len(conditional.continuous) == len(conditional.drawn)

    @property
    def constant(self) -> tuple[float, float]:
        return 0.0, 0.0

    @property
    def resamples(self) -> Resamples:
        density = self.density
        remark = self._with_notes(_REMARK.format("a density fitted to", self.count))

        def misfit(gain: Any) -> ArrayLike:
            # A small gain depends on few features of the prior. The test sees about two thirds.
            return 1.5 * density.divergence * abs(gain) / (abs(gain) + 2)

        return Resamples(density.parameters, density.resamples, 2048, remark, misfit)

    def relative_misfit(self, function: Callable[[PyTree], Array]) -> Array:
        """Returns how far the mean of a function over the draws is from that under the density."""

        def gap(rows: Array, weights: Array) -> Array:
            given = each(lambda x: function(unflattened(x, self.like)), rows)
            keys = jax.random.split(fixed_key(0x3956C25B), _COMPARED)
            means = jnp.average(given, 0, weights), each(lambda k: function(self(k)), keys).mean(0)
            # If only the density meets an event, the gap is the whole value.
            return jnp.nan_to_num(jnp.abs(means[0] - means[1]) / jnp.abs(means[1]), posinf=1)

        rows, weights = (x[:: math.ceil(self.count / _COMPARED)] for x in self.sample)
        return compiled(gap, rows, weights.astype(rows.dtype), runs_for="a moment")

    def reasons_after(self, posterior: PyTree) -> list[Reason]:
        log_p = compiled(lambda x: each(self.log_density, x), posterior, runs_for="a moment")
        is_beyond = np.median(log_p) < self.density.least
        return super().reasons_after(posterior) + [_BEYOND] * bool(is_beyond)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EmpiricalPrior(DrawsPrior):
    """The draws themselves, with their weights."""

    determined: str = ""  # the name of a number that kept a density from fitting

    def __call__(self, key: Array) -> PyTree:
        slot = jax.random.randint(key, (), 0, len(self._slots))
        return unflattened(jnp.asarray(self.sample.rows)[jnp.asarray(self._slots)[slot]], self.like)

    def __repr__(self) -> str:
        return self._with_notes(f"<{self.count:,} draws, which no smooth density fitted>")

    @functools.cached_property
    def resamples(self) -> Resamples:  # type: ignore[override]
        rng, slots, others = np.random.default_rng(0), self._slots, []
        for half in self.sample.halves():
            # The other slots stay as they are, so that most of a replicate's noise does too.
            is_kept = half[slots] | ~half[slots].any()
            others.append(slots.copy())
            others[-1][~is_kept] = np.resize(rng.permutation(slots[is_kept]), (~is_kept).sum())
        n = int(np.clip(4 * self.effective, 2048, 2**14))
        remark = self._with_notes(_REMARK.format("the", self.count))
        return Resamples(slots, np.stack(others), n, remark)

    def diagnostics(self, gain: Any, n: int) -> dict[Reason, ArrayLike]:
        # An outcome leaves about this many draws in its posterior, and a few of them are too few.
        return super().diagnostics(gain, n) | {self._capped: gain > math.log(self._distinct / 64)}

    def reasons_after(self, posterior: PyTree) -> list[Reason]:
        rows = np.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(posterior)], 1)
        is_few = len(np.unique(rows, axis=0)) < min(3 * _LEAST_EFFECTIVE, len(rows) / 4)
        return super().reasons_after(posterior) + [self._capped] * is_few

    @property
    def _capped(self) -> Reason:
        return with_figures(_CAPPED, self.determined and _DETERMINED.format(self.determined))

    @functools.cached_property
    def _distinct(self) -> float:
        share = len(np.unique(self.sample.rows, axis=0)) / self.count
        return share * float(effective_size(np.log(self.sample.weights)))

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """Places of draws, each as often as its weight says."""
        weights = self.sample.weights
        if not np.ptp(weights):
            return np.arange(len(weights), dtype=np.int32)
        count = max(_MAX_SLOTS, len(weights))
        return systematic_resampling(
            np.random.default_rng(0).random(), np.log(weights), count
        ).astype(np.int32)


def without_repeats(sample: Sample) -> Sample:
    """Merges the copies that resampling or a rejected step makes of a continuous draw."""
    _, first, place = np.unique(sample.rows, axis=0, return_index=True, return_inverse=True)
    is_whole = (sample.rows == np.round(sample.rows)).all()
    if len(first) == len(place) or is_whole or len(first) <= min(256, len(place) // 2):
        return sample
    order = np.argsort(first)
    weights = np.bincount(place.ravel(), sample.weights)[order]
    return Sample(sample.rows[first[order]], weights / weights.mean())
