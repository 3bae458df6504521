"""Why a result is unreliable or has not converged: a code for programs, and text for people."""

import enum
import functools
import logging
import operator
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike


class Code(enum.Enum):
    """The stable name of a reason. A reason's wording may change between releases; its code stays.

    Causes are listed before their symptoms, and a result orders its reasons in the same way.

    Attributes:
        nonfinite: The model gave NaN or infinity, or a sum overflowed.
        out_of_precision: A quantity varies by only a few floats, or uniform draws are too coarse.
        likelihood_mismatch: `log_likelihood` does not describe `simulate`.
        unnormalised_density: The constant of a prior or of a proposal is wrong or too uncertain.
        unexplained_data: No parameter value that was found explains the observed data.
        row_numbers: A column of a table looks like row numbers.
        dependent_draws: A checkpoint of format 1 holds draws that may have shared their noise.
        biased_gradient: The gradient leaves out a jump, or could not be checked for one.
        degenerate_particles: The particles of `design.update` do not represent the posterior.
        missed_posterior: The inner draws of an information gain miss a part of the posterior.
        infinite_variance: A level rate is too large, or a stage jumps in its inner mean.
        level_limit: A draw reached the largest level, so the levels beyond it are missing.
        atom_at_threshold: A loss equals the threshold of `risk.exceedance` with a positive chance.
        reward_below_floor: A reward was lower than any that the stopping policy was fitted on.
        too_many_inputs: A table has too few rows for its number of inputs.
        too_few_draws: There are too few draws to believe their standard error.
        no_variation: Every draw was the same, which says nothing about rare events.
        rare_event: A rare event matters, and the draws have not met it often enough.
        residual_bias: The bias of an estimator is larger than its noise.
        slow_decay: The multilevel corrections shrink too slowly for a finite variance.
        heavy_tails: A few draws carry the whole variance.
        interrupted: Ctrl-C ended the call before its tolerance.
        budget_spent: The time or the draws ran out, or were seen to be far too few.
        unreachable_tolerance: More time would not reach the tolerance.
        other: The problem's own `advice`, or a reason in a pickle from before there were codes.
    """

    nonfinite = "nonfinite"
    out_of_precision = "out_of_precision"
    likelihood_mismatch = "likelihood_mismatch"
    unnormalised_density = "unnormalised_density"
    unexplained_data = "unexplained_data"
    row_numbers = "row_numbers"
    dependent_draws = "dependent_draws"
    biased_gradient = "biased_gradient"
    degenerate_particles = "degenerate_particles"
    missed_posterior = "missed_posterior"
    infinite_variance = "infinite_variance"
    level_limit = "level_limit"
    atom_at_threshold = "atom_at_threshold"
    reward_below_floor = "reward_below_floor"
    too_many_inputs = "too_many_inputs"
    too_few_draws = "too_few_draws"
    no_variation = "no_variation"
    rare_event = "rare_event"
    residual_bias = "residual_bias"
    slow_decay = "slow_decay"
    heavy_tails = "heavy_tails"
    interrupted = "interrupted"
    budget_spent = "budget_spent"
    unreachable_tolerance = "unreachable_tolerance"
    other = "other"


class Reason(str):
    """A string that says what is wrong with a result, and then what to change.

    Attributes:
        code: The `Code` to branch on.
        cause: The first part of the text, which says what is wrong.
        remedy: The second part, which says what to change in the call that gave the result.
    """

    code: Code
    cause: str
    remedy: str

    def __new__(cls, code: Code, cause: str, remedy: str = "") -> "Reason":
        reason = super().__new__(cls, f"{cause} {remedy}".strip())
        reason.code, reason.cause, reason.remedy = code, cause, remedy
        return reason

    def __getnewargs__(self) -> Any:
        return self.code, self.cause, self.remedy


# The faults that a problem's own advice is about.
_FAULTS_OF_DRAWS = (
    Code.nonfinite,
    Code.infinite_variance,
    Code.slow_decay,
    Code.heavy_tails,
    Code.other,
)
INTERRUPTED = Reason(Code.interrupted, "The call was interrupted. This is what it had by then.")


def as_reason(text: str) -> Reason:
    """Gives the code `other` to a plain string."""
    return text if isinstance(text, Reason) else Reason(Code.other, text)


def with_figures(reason: Reason, *figures: object) -> Reason:
    """Puts figures into the `{}` fields of a reason's cause."""
    return Reason(reason.code, reason.cause.format(*figures), reason.remedy)


def out_of_precision(what: str, dtype: DTypeLike) -> Reason:
    """Returns the reason for a quantity that varies by little more than a float's spacing."""
    wider = ', or call jax.config.update("jax_enable_x64", True)' * (np.dtype(dtype).itemsize < 8)
    return Reason(
        Code.out_of_precision,
        f"{np.dtype(dtype).name} has run out. {what} lies so far from 0 that rounding is as large "
        "as the differences that matter.",
        f"State it as an offset from a typical value{wider}.",
    )


def coarse_grid(cause: str, dtype: DTypeLike) -> Reason:
    """Returns the reason for an error that comes from the grid on which uniform draws lie."""
    info = np.finfo(dtype)
    wider = 'Call jax.config.update("jax_enable_x64", True) for float64, or use' * (info.bits < 64)
    return Reason(
        Code.out_of_precision,
        f"{cause} A {info.dtype.name} uniform draw has only 2^{info.nmant} values, so more draws "
        "converge to the mean over those.",
        f"{wider or 'Use'} importance sampling.",
    )


def by_importance(reasons: Iterable[str]) -> list[Reason]:
    """Returns the distinct reasons, with causes before their symptoms."""
    return sorted(map(as_reason, dict.fromkeys(reasons)), key=lambda x: list(Code).index(x.code))


def codes_of(reasons: Sequence[Reason], shortfall: Reason | None = None) -> tuple[Code, ...]:
    """Returns the distinct codes of a result's reasons, and then that of its shortfall."""
    return tuple(dict.fromkeys(x.code for x in (*reasons, shortfall) if x))


def remarks(reasons: Sequence[Reason], *others: str | None) -> list[str]:
    """Returns the paragraphs that a result prints. Only the first reason is given in full."""
    main = ""
    if reasons:
        takes_advice = reasons[0].code in _FAULTS_OF_DRAWS
        advice = [x for x in reasons[1:] if x.code == Code.other and takes_advice]
        rest = codes_of([x for x in reasons[1:] if x.code != Code.other])
        also = [f"See .reasons for: {', '.join(x.name for x in rest)}."] * bool(rest)
        main = " ".join(["UNRELIABLE.", reasons[0], *advice, *also])
    indents = {"initial_indent": "  - ", "subsequent_indent": "    "}
    return [textwrap.fill(x, 96, **indents) for x in (main, *others) if x]  # type: ignore[arg-type]


class Flagged:
    """A state that says whether to believe it. Under `vmap`, each flag has the batch's axes."""

    _flags: dict[Reason, Any]

    @property
    def reliable(self) -> Any:
        """False where the state should not be believed. It can be read under `jit` and `vmap`."""
        return ~functools.reduce(operator.or_, self._flags.values())

    @property
    def reasons(self) -> list[Reason]:
        """Why it is unreliable and what to change. For a batch, those of any of its members."""
        return by_importance(why for why, flag in self._flags.items() if np.any(flag))

    @property
    def codes(self) -> tuple[Code, ...]:
        """The `Code` of each of the `reasons`, to branch on."""
        return codes_of(self.reasons)


def log_warnings(*messages: str | None) -> None:
    """Sends each message that is not empty to the `jaxnest` logger."""
    for message in filter(None, messages):
        logging.getLogger("jaxnest").warning("%s", message)
