"""From a value for one person to that for a population, and to the best size of a study."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxnest._checks import as_positive
from jaxnest._nodes import pytree_node
from jaxnest._reasons import by_importance, remarks
from jaxnest._toolkit import Estimate, assembled

_MAX_YEARS = 10_000
_SCALED = ["value", "stderr", "low", "high"]


def population_value(
    value: Any,
    *,
    incidence: ArrayLike | Sequence[float],
    horizon: float,
    discount_rate: float,
    delay: float = 0.0,
) -> Any:
    """Multiplies a value for one person by the discounted number of people affected.

    That number is the sum of `incidence / (1 + discount_rate)^t` over the years `t` from 0 to
    `horizon - 1`. Part of a year counts in part.

    Args:
        value: A number, an `Estimate`, a dictionary of them, or the table of `summary`.
        incidence: The people affected in a year, or a sequence with an entry for each year.
        horizon: The years from now for which the decision stands.
        discount_rate: The yearly rate, such as 0.035.
        delay: The years until the information arrives, whose people gain nothing.

    Returns:
        The value for the population, of the same kind as `value`.

    Raises:
        ValueError: If a number is negative or out of range.
        TypeError: If `value` is of another kind.

    Examples:
        >>> import jaxnest as jn
        >>> round(jn.voi.population_value(2.0, incidence=1000, horizon=10, discount_rate=0.035))
        17215
    """
    return _scaled(value, _people(incidence, horizon, discount_rate, delay), 0.0)


@pytree_node("values", "best", "tied", "at_the_edge")
@dataclasses.dataclass(frozen=True, repr=False)
class StudySize:
    """The expected net benefit of sampling. With several thresholds, `best` and `tied` are lists.

    Attributes:
        values: An `Estimate` for each study size.
        best: The size with the most, or 0 if no study is worth its cost.
        tied: The other sizes, 0 included, that cannot be told from it at 95%.
        at_the_edge: Whether it is the largest that was tried, so that a larger may be better.
    """

    values: dict[float, Estimate]
    best: Any
    tied: list[Hashable]
    at_the_edge: Any

    def __repr__(self) -> str:
        lines = [f"StudySize(best={self.best}, tied={self.tied})"]
        for size, x in self.values.items():
            figures = zip(np.ravel(x.mean), np.ravel(x.stderr), strict=True)
            lines.append(f"  {size:>7}: " + "; ".join(f"{a:.4g} +- {b:.2g}" for a, b in figures))
        if np.any(self.at_the_edge):
            lines.append("  - The best size is the largest that was tried. Try larger ones.")
        reasons = by_importance(why for x in self.values.values() for why in x.reasons)
        return "\n".join([*lines, *remarks(reasons)])


def enbs(
    curve: Mapping[float, Estimate],
    *,
    incidence: ArrayLike | Sequence[float],
    horizon: float,
    discount_rate: float,
    cost_per_participant: float,
    fixed_cost: float = 0.0,
    delay: float = 0.0,
) -> StudySize:
    """Computes the expected net benefit of sampling (ENBS): a study's value less its cost.

    Args:
        curve: The value for one person by study size, as from `evsi_curve`.
        incidence: The people affected in a year, or a sequence with an entry for each year.
        horizon: The years from now for which the decision stands.
        discount_rate: The yearly rate, such as 0.035.
        cost_per_participant: The cost of each unit of the study size.
        fixed_cost: The cost of any study, whatever its size.
        delay: The years until the information arrives. The people of those years gain nothing.

    Returns:
        A `StudySize`, with the net benefit of each size, and the best size.

    Raises:
        ValueError: If a number is negative or out of range.
        TypeError: If `curve` does not map sizes to estimates.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
        >>> benefit = np.column_stack([2 * a + b, 0 * a])
        >>> curve = jn.voi.evsi_curve(benefit, {n: a + noise / n**0.5 for n in (1, 10, 100)})
        >>> people = {"incidence": 1000, "horizon": 1, "discount_rate": 0}
        >>> jn.voi.enbs(curve, **people, cost_per_participant=2).best
        10
    """
    if not (isinstance(curve, Mapping) and curve) or not all(
        isinstance(x, Estimate) for x in curve.values()
    ):
        raise TypeError("curve must map each study size to an Estimate, as evsi_curve does.")
    people = _people(incidence, horizon, discount_rate, delay)
    each = _amount("cost_per_participant", cost_per_participant)
    fixed = _amount("fixed_cost", fixed_cost)
    values = {
        size: _scaled(curve[size], people, fixed + each * as_positive("A study size", size))
        for size in sorted(curve)
    }
    sizes, shape = np.array([0, *values]), np.shape(next(iter(values.values())).mean)
    mean, stderr = (
        np.stack([np.zeros(shape), *(getattr(x, name) for x in values.values())], -1)
        for name in ("mean", "stderr")
    )
    best = mean.argmax(-1)[..., None]
    # Values from one table err together, so taking them as independent errs towards a tie.
    margin = 1.96 * np.hypot(stderr, np.take_along_axis(stderr, best, -1))
    near = (mean.max(-1, keepdims=True) - mean <= margin) & (sizes != sizes[best])
    tied = [sizes[row].tolist() for row in near.reshape(-1, len(sizes))]
    chosen = sizes[best[..., 0]]
    at_the_edge = (chosen == sizes[-1]).tolist()
    return StudySize(values, chosen.tolist(), tied if shape else tied[0], at_the_edge)


def _people(
    incidence: ArrayLike | Sequence[float], horizon: float, discount_rate: float, delay: float
) -> float:
    horizon, delay = as_positive("horizon", horizon), _amount("delay", delay)
    if horizon > _MAX_YEARS:
        raise ValueError(f"horizon must be at most {_MAX_YEARS:,} years, got {horizon:g}.")
    if (rate := _amount("discount_rate", discount_rate)) >= 1:
        raise ValueError(f"discount_rate must be below 1, such as 0.035 for 3.5%, got {rate:g}.")
    years = np.arange(np.ceil(horizon))
    if np.shape(incidence) not in ((), years.shape):
        raise ValueError(
            f"incidence must be one number, or one for each of the {len(years)} years, got shape "
            f"{np.shape(incidence)}."
        )
    yearly = np.array([_amount("incidence", x) for x in np.ravel(incidence)])
    share = np.maximum(np.minimum(years + 1, horizon) - np.maximum(years, delay), 0)
    return float((yearly * share * (1 + rate) ** -years).sum())


def _amount(name: str, value: Any) -> float:
    try:
        if 0 <= float(value) < np.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a finite number, 0 or more, got {value!r}.")


def _scaled(value: Any, factor: float, cost: float) -> Any:
    if isinstance(value, Mapping):
        return {name: _scaled(x, factor, cost) for name, x in value.items()}
    if isinstance(value, Estimate):
        mean, stderr = (factor * np.asarray(x, float) for x in (value.mean, value.stderr))
        origin = {"bias": value._origin.bias, "shortfall": value._origin.shortfall}
        return assembled(
            mean - cost, stderr, value.n, value.cost, diagnostics=value.reasons, **origin
        )
    if set(_SCALED) <= set(getattr(value, "columns", ())):
        return value.assign(**{name: factor * value[name] for name in _SCALED})
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"value must be a number, an Estimate or a summary, got {value!r:.80}.")
    return factor * value
