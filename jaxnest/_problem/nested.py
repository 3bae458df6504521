"""How a nested expectation is stated."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_choice, check_signature
from jaxnest._reasons import Reason
from jaxnest._trees import Numbers, PyTree


@dataclasses.dataclass(frozen=True)
class Stage:
    """One layer of a nested expectation: a random step, and a function of what lies inside.

    Both functions are written for one draw, and must be traceable by JAX.

    Attributes:
        sample: `sample(key, state) -> state` draws this stage's state from the one before.
            States are any pytrees.
        value: `value(state, inner) -> pytree`, where `inner` is the mean of the next stage's
            values given `state`. In the last stage, `value(state)`. Integers and booleans are
            averaged as floats.
        average: How `inner` is formed. With `"mean"` it is the plain mean. With `"log"` the
            next stage's values are logarithms, and `inner` is the log of the mean of their
            exponentials; `-inf` is an ordinary zero. With `"weighted"` they are pairs
            `(log_weight, x)`, and `inner` is the pair of the log of the mean weight and the
            weighted mean of the pytree `x`, which is 0 while every weight is.
        log_prob: `log_prob(state, previous) -> scalar`, the log-probability of the discrete
            draws in `state`. It adds the score-function term to derivatives. Leave out draws
            that are differentiable functions of the parameters, such as a scaled normal.
        smooth: False if `value` is only Lipschitz in `inner`, as `max` is. It selects the
            default rate, and the admissible range.
        counted: If true, `value(state, inner, count)` also gets the number of draws in `inner`.
            The expectation is then the limit as that number grows.
        effort: `effort(state) -> scalar`, by which this node multiplies the base of `READ()`. It is
            rounded, to a power of two for Sobol points, and kept within 1 to 1,024. For a pilot,
            draw it in `sample`.
        refine: `refine(state) -> scalar`, this node's chance to go beyond level 0, in place of the
            first entry of `head`. It is kept within 2^-16 to 1. Neither changes the mean, and
            the other methods ignore both.
    """

    sample: Callable[[Array, PyTree], PyTree]
    value: Callable[..., PyTree]
    _: dataclasses.KW_ONLY
    average: Literal["mean", "log", "weighted"] = "mean"
    log_prob: Callable[[PyTree, PyTree], Array] | None = None
    smooth: bool = True
    counted: bool = False
    effort: Callable[[PyTree], ArrayLike] | None = None
    refine: Callable[[PyTree], ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_choice("average", self.average, ("mean", "log", "weighted"))


class Effort(NamedTuple):
    """How far a run's first stage looks. The lists are by level, and empty for a fixed size."""

    n: int
    children: Sequence[float]  # of a node
    nodes: Sequence[float]  # that are expected
    is_scrambled: bool = False  # whether the replicates are Sobol points

    @property
    def independent_n(self) -> float:
        """About how many independent replicates would be as precise, for a typical problem."""
        return float(self.n * max(self.n / 32, 1) ** 0.5 if self.is_scrambled else self.n)


class Resamples(NamedTuple):
    """An array that a problem reads and that was estimated from data, with resamples of it."""

    array: Any
    others: Numbers  # along axis 0; each is as far from `array` as that is from the truth
    n: int  # the replicates at which the effect of each can be told from noise
    remark: str
    # A function of the flat mean, which gives an error that they do not show.
    slack: Callable[[ArrayLike], ArrayLike] | None = None


class ModelChecks(abc.ABC):
    """An application's checks on its user's model, which the estimates of a problem report."""

    def examine(self, effort: Effort) -> None:  # noqa: B027
        """Does now what `diagnostics` can do before it has an estimate."""

    @abc.abstractmethod
    def diagnostics(
        self, mean: PyTree, stderr: PyTree, effort: Effort
    ) -> Mapping[Reason, ArrayLike]:
        """Returns reasons not to believe an estimate, each with a flag that may be traced."""

    def guard(self, mean: Array) -> Array:
        """Returns `mean`, whose derivative is refused, or NaN, if it would be biased."""
        return mean

    def of_gradient(self) -> "ModelChecks":
        """Returns the checks for the problem's gradient."""
        return self

    @property
    def is_slow_to_compile(self) -> bool:
        """Whether a run should begin the checks while its stages compile, before it knows its n."""
        return False

    @property
    def solves(self) -> tuple[int, int] | None:
        """How often a replicate and an inner draw evaluate the user's solver, if there is one."""
        return None

    @property
    def resamples(self) -> Resamples | None:
        """The input whose own error counts in the standard error, if there is one."""
        return None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Nested:
    """The expectation `E[value0(s0, E[value1(s1, ...) | s0])]`, with `s0 = sample0(key, init)`.

    It is a pytree whose leaves are those of `init`.

    Attributes:
        stages: The stages, outermost first. One stage is a plain expectation, of depth 0.
        init: What the problem is conditioned on.
        method: The method to use when a call names none. None means `READ`, with Sobol
            points except in `replicate`.
        advice: What an unreliable result should suggest, where the problem knows better than
            the general remedies.
        bias: If the expectation only approximates what is wanted, a sentence that says so. Its
            estimates print it, and are not `unbiased`.

    Examples:
        The variance of a conditional mean, `E[E[X | Y]^2] = 1`:

        >>> import jax, jaxnest as jn
        >>> problem = jn.Nested([
        ...     jn.Stage(lambda key, _: jax.random.normal(key), lambda y, inner: inner**2),
        ...     jn.Stage(lambda key, y: y + jax.random.normal(key), lambda x: x),
        ... ])
        >>> result = jn.estimate(jax.random.key(0), problem, 2**20)
        >>> print(f"{result.mean:.1f}")
        1.0
    """

    stages: Sequence[Stage]
    init: PyTree = None
    _: dataclasses.KW_ONLY
    method: Any = None
    advice: str = ""
    bias: str = ""
    _checks: ModelChecks | None = None
    # The same expectation as an earlier release stated it, for `run` to resume its checkpoints.
    _former: Callable[[], "Nested"] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.stages, Sequence):
            raise TypeError(f"stages must be a list of Stage, got {type(self.stages).__name__}.")
        if not self.stages:
            raise ValueError("stages is empty. A problem needs at least one Stage.")
        object.__setattr__(self, "stages", tuple(self.stages))
        for index, stage in enumerate(self.stages):
            _check_stage(index, stage, last=index == self.depth)

    @property
    def depth(self) -> int:
        """The number of inner expectations."""
        return len(self.stages) - 1

    def __repr__(self) -> str:
        return f"Nested(depth={self.depth}, init={self.init!r})"

    def tree_flatten(self) -> tuple[tuple[PyTree], Any]:
        static = tuple((name, getattr(self, name)) for name in _STATIC)
        return (self.init,), static

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[PyTree]) -> "Nested":
        return cls(init=children[0], **dict(static))


_STATIC = [field.name for field in dataclasses.fields(Nested) if field.name != "init"]


def _check_stage(index: int, stage: Stage, last: bool) -> None:
    name = f"stage {index}"
    if not isinstance(stage, Stage):
        raise TypeError(f"{name} must be a Stage(sample, value), got {type(stage).__name__}.")
    check_signature(f"{name}: sample", stage.sample, "key", "state")
    if stage.log_prob is not None:
        check_signature(f"{name}: log_prob", stage.log_prob, "state", "previous")
    for option in ("effort", "refine"):
        if getattr(stage, option) is not None:
            check_signature(f"{name}: {option}", getattr(stage, option), "state")
    if not last:
        count = ("count",) if stage.counted else ()
        check_signature(f"{name}: value", stage.value, "state", "inner", *count)
        return
    check_signature(f"{name}: value, in the last stage,", stage.value, "state")
    if stage.average != "mean" or stage.counted or stage.effort or stage.refine:
        raise ValueError(
            f"{name} is the last and has no inner mean. Set average, counted, effort and refine on "
            "the stage whose value receives the mean."
        )


def check_problem(problem: object) -> None:
    """Refuses what is not a `Nested`."""
    if not isinstance(problem, Nested):
        raise TypeError(f"problem must be a jaxnest.Nested, got {type(problem).__name__}.")
