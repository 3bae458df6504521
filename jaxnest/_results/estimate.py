"""The result of every estimator."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_choice, check_level
from jaxnest._estimators.scheme import Scheme
from jaxnest._problem.program import Layout
from jaxnest._reasons import (
    Code,
    Reason,
    as_reason,
    by_importance,
    coarse_grid,
    codes_of,
    remarks,
    with_figures,
)
from jaxnest._results import errors, reliability
from jaxnest._results.bootstrap import bootstrap_interval
from jaxnest._results.reliability import Fault
from jaxnest._results.summary import Summary, on_host, pool_apart
from jaxnest._settings import ordinary_settings
from jaxnest._tracing.bounded import BoundedJit
from jaxnest._trees import Numbers, PyTree, is_concrete, namespace


@dataclasses.dataclass(frozen=True)
class Origin:
    """What an estimate knows of how it was made."""

    layout: Layout | None = None
    scheme: Scheme | None = None
    advice: str = ""  # printed with the reasons, if there are any
    bias: str = ""  # why the estimator is biased, if it is
    shortfall: str = ""  # why a run ended before its tolerance
    diagnostics: tuple[Reason, ...] = ()  # one for each entry of `Estimate._flags`
    is_random: bool = False  # whether the trace lets replicates differ
    remedies: tuple[tuple[Code, str], ...] = ()  # which replace those of the reasons with a code
    inputs: str = ""  # which input was itself estimated, if one was
    solves: tuple[int, int] | None = None  # for a replicate, and for a last-stage draw

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"diagnostics": state.pop("doubts", ())} | state)  # its name in 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate with its error. It is a pytree, and prints as a short report.

    Attributes:
        mean: The estimate, a pytree like the first stage's value.
        stderr: Its standard error, with the same structure. It is the sampling error alone, except
            where the estimator can bound its own bias: the `risk` measures, a gain from a shared
            pool (`compare`, `choose`), `voi`'s regression, and the regret that `stopping.value` may
            have missed. There it is the root of the sum of the squares of the two.
        n: The number of replicates.
        cost: The total number of last-stage draws.
        history: From `run`, the estimate as it grew: an `Estimate` with a leading axis.
    """

    mean: PyTree
    stderr: PyTree
    n: Any
    cost: Any
    history: "Estimate | None" = None
    _summary: Summary | None = None
    _flags: tuple[Any, ...] = ()  # faults found by other means than the summary
    _origin: Origin = dataclasses.field(default=Origin(), metadata={"static": True})
    _input_error: PyTree = None  # the part of `stderr` that no more replicates would reduce

    @property
    def reliable(self) -> Any:
        """False if the interval should not be believed. `reasons` says why."""
        present = [fault.present for fault in self._faults()]
        if not present:
            return True if np.ndim(self.n) == 0 else np.ones(np.shape(self.n), bool)
        verdict = ~functools.reduce(namespace(present).logical_or, present)
        return bool(verdict) if isinstance(verdict, np.bool_) else verdict

    @property
    def reasons(self) -> list[Reason]:
        """Why the estimate is unreliable and what to change, the main cause first. Often empty."""
        found = by_importance(
            reason
            if figure is None
            else with_figures(reason, np.broadcast_to(figure, present.shape)[present][0])
            for flag, reason, figure in self._faults()
            if (present := np.asarray(flag)).any()
        )
        remedies = dict(self._origin.remedies)
        found = [Reason(x.code, x.cause, remedies.get(x.code, x.remedy)) for x in found]
        return (
            by_importance([*found, self._origin.advice]) if found and self._origin.advice else found
        )

    @property
    def shortfall(self) -> Reason | None:
        """Why the call ended before its tolerance, or None if it `converged`."""
        return as_reason(self._origin.shortfall) if self._origin.shortfall else None

    @property
    def codes(self) -> tuple[Code, ...]:
        """The `Code` of each of the `reasons` and of the `shortfall`, to branch on."""
        return codes_of(self.reasons, self.shortfall)

    @property
    def nonfinite(self) -> Any:
        """How many stage values were NaN or infinite, at the stage that had the most."""
        if self._summary is None:
            return 0
        counts = [report.nonfinite for report in self._summary.reports]
        if is_concrete(counts):
            return np.max(jax.device_get(counts), 0)
        return functools.reduce(jnp.maximum, counts)

    @property
    def solves(self) -> Any:
        """How often the draws of a design's value solved the model, if that takes a solver.

        It is None for any other estimate. It leaves out the checks of the model and the padding of
        tiles.
        """
        each = self._origin.solves
        return each and each[0] * 1.0 * self.n + each[1] * 1.0 * self.cost

    @property
    def unbiased(self) -> bool:
        """Whether the estimator has no bias. `stderr` says which biases the error includes."""
        return not (self._origin.bias or self._origin.inputs)

    @property
    def converged(self) -> bool:
        """False if the call ended before its tolerance. `shortfall` says why."""
        return not self._origin.shortfall

    def interval(
        self, level: float = 0.95, *, method: Literal["normal", "percentile", "bca"] = "normal"
    ) -> tuple[PyTree, PyTree]:
        """Gives a confidence interval for each component.

        Args:
            level: The chance that it covers the truth.
            method: `"normal"` works under `jit` and `vmap`. With Sobol points it is Student's t on
                the 32 scramblings. `"percentile"` and `"bca"` are SciPy's bootstrap, on the host.
                They resample the scramblings, or 256 groups of independent replicates. Those keep
                the skewness of the estimate, and the result is repeatable.

        Returns:
            `(low, high)`, each shaped like `mean`.

        Raises:
            ValueError: If `level` is not between 0 and 1, or a bootstrap is asked of an estimate
                that is no mean of replicates.
        """
        check_level(level)
        check_choice("method", method, ("normal", "percentile", "bca"))
        if method == "normal":
            z = errors.quantile(self._summary, level)
            low, high = (
                jax.tree.map(lambda mean, error, k=k: mean + k * error, self.mean, self.stderr)
                for k in (-z, z)
            )
            return low, high
        summary, layout = self._replicates("A bootstrap interval")
        if self._input_error is not None:
            raise ValueError(
                "A bootstrap of the replicates would leave out the error of the prior's draws. Use "
                'method="normal".'
            )
        precision = float(np.finfo(layout.dtype).eps)
        low, high = map(layout.unravel, bootstrap_interval(summary, level, method, precision))
        return low, high

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_flags": state.pop("_doubted", ())} | state)  # its name in 0.2

    def _replicates(self, purpose: str) -> tuple[Summary, Layout]:
        if self._summary is None or self._origin.layout is None:
            raise ValueError(f"{purpose} needs a mean of replicates, which this estimate is not.")
        if np.ndim(self.n) > 0:
            raise ValueError(
                f"{purpose} needs one estimate, not a batch. Index it with jax.tree.map."
            )
        return on_host(self._summary), self._origin.layout

    @ordinary_settings
    def _faults(self) -> list[Fault]:
        origin = self._origin
        found = [
            Fault(x if isinstance(x, jax.core.Tracer) else np.asarray(x), as_reason(text))
            for x, text in zip(self._flags, origin.diagnostics, strict=True)
        ]
        if self._summary is not None and origin.scheme and origin.layout:
            summary = on_host(self._summary)
            with np.errstate(all="ignore"):
                precision = float(np.finfo(origin.layout.dtype).eps)
                faults = reliability.faults(summary, origin.scheme, precision, origin.is_random)
                found.extend(faults)
        return found

    def _note_on_grid(self) -> str:
        """Says so if more draws would no longer lower the error, unless a reason does."""
        if self._summary is None or not self._origin.layout or Code.out_of_precision in self.codes:
            return ""
        summary, dtype = on_host(self._summary), self._origin.layout.dtype
        grid = errors.grid_error(summary, float(np.finfo(dtype).eps))
        is_most = np.any(grid > errors.sampling_error(summary))
        return coarse_grid("The error is mostly that of the floats.", dtype) if is_most else ""

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not all(
            isinstance(x, Array | np.ndarray | np.generic | int | float) for x in leaves
        ) or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return f"Estimate(mean={self.mean!r}, stderr={self.stderr!r})"
        size = f"n={np.max(self.n):,.0f}, cost={np.sum(self.cost):.3g}"
        size += f", solves={np.sum(self.solves):.3g}" if self._origin.solves else ""
        if not jax.tree.leaves(self.mean)[1:] and np.ndim(jax.tree.leaves(self.mean)[0]) == 0:
            (mean,), (stderr,) = map(jax.tree.leaves, (self.mean, self.stderr))
            lines = [f"Estimate({format_with_error(float(mean), float(stderr))}, {size})"]
        else:
            with np.printoptions(precision=5, threshold=50):
                mean, stderr = jax.tree.map(
                    lambda x: _Bare(np.asarray(x)), (self.mean, self.stderr)
                )
                lines = [f"Estimate({size})", f"  mean:   {mean}", f"  stderr: {stderr}"]
        notes = self.shortfall, self._origin.bias, self._origin.inputs, self._note_on_grid()
        return "\n".join([*lines, *remarks(self.reasons, *notes)])


class _Bare:
    """Prints an array without its type, inside a pytree too."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __repr__(self) -> str:
        return np.array2string(self.array)


def format_with_error(mean: float, stderr: float) -> str:
    """Formats the mean to two digits of its standard error."""
    if not (math.isfinite(mean) and 0 < stderr < math.inf):
        return f"{mean:.6g} +- {stderr:.2g}"
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= 8:
        return f"{mean:.{decimals}f} +- {stderr:.{decimals}f}"
    digits = max(1, math.ceil(math.log10(max(abs(mean), stderr))) + decimals)
    return f"{mean:.{min(digits, 16)}g} +- {stderr:.2g}"


def from_summary(summary: Summary, origin: Origin) -> Estimate:
    """Returns the estimate of a summary, on the device or on the host."""
    assert origin.layout is not None
    if not is_concrete(summary):
        mean, stderr = _traced_mean_and_error(origin.layout, summary)
    else:  # where nothing needs compiling
        mean, stderr = _mean_and_error(origin.layout, jax.device_get(summary))
        if namespace(summary) is jnp:
            mean, stderr = jax.device_put((mean, stderr))
    return Estimate(mean, stderr, summary.n, summary.reports[-1].nodes, None, summary, (), origin)


def with_diagnostics(estimate: Estimate, diagnostics: Mapping[Reason, ArrayLike]) -> Estimate:
    """Adds reasons not to believe an estimate. Each has a flag, which may be traced."""
    flags = dict(zip(estimate._origin.diagnostics, estimate._flags, strict=True))
    for message, flag in diagnostics.items():
        flags[message] = flags[message] | flag if message in flags else flag
    origin = dataclasses.replace(estimate._origin, diagnostics=tuple(flags))
    return dataclasses.replace(estimate, _flags=tuple(flags.values()), _origin=origin)


def with_input_error(estimate: Estimate, error: PyTree, remark: str) -> Estimate:
    """Returns the estimate with an independent error added to its own, and a remark on that."""

    def added(own: Numbers, other: Numbers) -> ArrayLike:
        total = (np if is_concrete((own, other)) else jnp).hypot(own, other).astype(own.dtype)
        return jax.device_put(total) if isinstance(own, Array) else total

    origin = dataclasses.replace(estimate._origin, inputs=remark)
    stderr = jax.tree.map(added, estimate.stderr, error)
    return dataclasses.replace(estimate, stderr=stderr, _origin=origin, _input_error=error)


def with_shortfall(estimate: Estimate, why: str | None) -> Estimate:
    """Returns the estimate with this reason for ending before its tolerance, or with none."""
    origin = dataclasses.replace(estimate._origin, shortfall=why or "")
    return dataclasses.replace(estimate, _origin=origin)


def with_remedies(estimate: Estimate, remedies: Mapping[Code, str]) -> Estimate:
    """Replaces the problem's advice and some remedies, for a call that lacks their arguments."""
    origin = dataclasses.replace(estimate._origin, advice="", remedies=tuple(remedies.items()))
    return dataclasses.replace(estimate, _origin=origin)


def _mean_and_error(layout: Layout, summary: Summary) -> tuple[PyTree, PyTree]:
    error = errors.standard_error(summary, float(np.finfo(layout.dtype).eps))
    return layout.unravel(summary.mean), layout.unravel(error.astype(summary.mean.dtype))


_traced_mean_and_error = BoundedJit(_mean_and_error, 1)


def assembled(
    mean: PyTree,
    stderr: PyTree,
    n: Any,
    cost: Any,
    *,
    bias: str,
    diagnostics: Mapping[Reason, ArrayLike] | Iterable[Reason],
    shortfall: str | None = None,
) -> Estimate:
    """Returns an estimate that is no mean of replicates.

    `diagnostics` are reasons, each perhaps with a flag.
    """
    flags = diagnostics if isinstance(diagnostics, Mapping) else dict.fromkeys(diagnostics, True)
    origin = Origin(bias=bias, shortfall=shortfall or "", diagnostics=tuple(flags))
    return Estimate(mean, stderr, n, cost, None, None, tuple(flags.values()), origin)


@ordinary_settings
def merge(*estimates: Estimate) -> Estimate:
    """Combines independent estimates of one quantity, as if they were one long run.

    The mean, the standard error and the diagnostics are those of one long run, computed in
    float64 outside `jit`. Estimates by different unbiased methods can be merged too, and then
    keep the verdicts that they had. With Sobol points, one long run is more precise than its
    parts merged, and the standard error is that of the parts.

    Args:
        *estimates: Results of `estimate` or `run`, each from its own key.

    Returns:
        The `Estimate` from all their replicates.

    Raises:
        TypeError: If an argument is no `Estimate`.
        ValueError: If two share their draws, or they differ in shape, depth or bias.

    Examples:
        >>> import jax, jaxnest as jn
        >>> keys = jax.random.split(jax.random.key(0))
        >>> print(jn.merge(*(jn.estimate(key, jn.models.sine(), 1000) for key in keys)).n)
        2000
    """
    if not estimates or not all(isinstance(e, Estimate) for e in estimates):
        raise TypeError("merge takes one or more Estimate arguments, as in merge(*estimates).")
    summaries, layouts = zip(*(e._replicates("merge") for e in estimates), strict=True)
    origins = [e._origin for e in estimates]
    if len({(layout.structure, layout.shapes) for layout in layouts}) > 1:
        raise ValueError("The estimates have different shapes, so they are not of one quantity.")
    if len({(o.bias, len(s.reports)) for o, s in zip(origins, summaries, strict=True)}) > 1:
        raise ValueError("The estimates differ in depth or in bias, so their means differ too.")
    on_the_host = namespace(summaries) is np
    if on_the_host:
        varied = [
            (s.mean.tobytes(), s.spread.tobytes(), s.group_sums.tobytes())
            for s in summaries
            if s.spread.any()
        ]
        if len(set(varied)) < len(varied):
            raise ValueError("Two estimates have the same draws. Give each its own key.")

    diagnostics = [dict(zip(e._origin.diagnostics, e._flags, strict=True)) for e in estimates]
    schemes = {dataclasses.replace(o.scheme, cap=None, jumps=()) for o in origins if o.scheme}
    if len(schemes) > 1:  # their levels are not comparable
        diagnostics = [dict.fromkeys(e.reasons, np.True_) for e in estimates]
        summaries = tuple(
            s._replace(reports=[r._replace(levels=None) for r in s.reports]) for s in summaries
        )
    origin = dataclasses.replace(origins[0], shortfall="", diagnostics=())
    merged = from_summary(functools.reduce(pool_apart, summaries), origin)
    if (error := estimates[0]._input_error) is not None:  # which all of them share
        merged = with_input_error(merged, error, origin.inputs)
    return functools.reduce(with_diagnostics, diagnostics, merged)
