"""The gradient of a nested expectation, stated as a nested expectation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._checks import check_signature
from jaxnest._problem.lowering import lower
from jaxnest._problem.nested import Nested, Stage, check_problem
from jaxnest._reasons import Code, Reason
from jaxnest._sampling.continuity import JumpCheck
from jaxnest._sampling.duals import Differentiated, differentiated
from jaxnest._settings import ordinary_settings
from jaxnest._trees import PyTree, array_parts, as_arrays, is_float

_JUMP = Reason(
    Code.biased_gradient,
    "A draw jumps as the parameters change, so its derivative leaves out what the jump adds, and "
    "this gradient is biased.",
    "Smooth the step, or give the stage with the discrete draw a log_prob.",
)


@ordinary_settings
def gradient(make_problem: Callable[[PyTree], Nested], parameters: PyTree) -> Nested:
    """States the gradient of `make_problem(parameters)` as a problem of its own.

    Its estimate has the mean that `jax.grad` of `estimate(...).mean` gives for the same key and
    method. It also has a standard error and a verdict, and works with `run`, `tune` and
    `diagnose`. Each draw carries a whole gradient, so with thousands of parameters `jax.grad` is
    faster.

    Args:
        make_problem: Builds the problem, putting the parameters in `init` or in closures.
        parameters: A pytree of floats. Leaves that are no numbers, such as the activation of an
            Equinox module, are held fixed, and are None in the result.

    Returns:
        A problem whose value is shaped like the result of `jax.jacobian`.

    Raises:
        TypeError: If `parameters` holds no floats, or `make_problem` does not return a `Nested`.

    Examples:
        >>> import jax, jaxnest as jn
        >>> def spread(scale):
        ...     return jn.Nested([
        ...         jn.Stage(lambda key, _: scale * jax.random.normal(key), lambda y, m: m**2),
        ...         jn.Stage(lambda key, y: y + jax.random.normal(key), lambda x: x),
        ...     ])
        >>> slope = jn.estimate(jax.random.key(0), jn.gradient(spread, 1.5), 2**20)
        >>> print(f"{slope.mean:.1f}")
        3.0
    """
    return derived(make_problem, parameters, gradient_only=True)


def derived(
    make_problem: Callable[[PyTree], Nested], parameters: PyTree, gradient_only: bool
) -> Nested:
    """Returns the problem of the gradient. Unless `gradient_only`, its values are duals."""
    check_signature("make_problem", make_problem, "parameters")
    parameters, restore = array_parts(parameters)
    leaves = jax.tree.leaves(parameters)
    if not leaves or not all(map(is_float, leaves)):
        raise TypeError("parameters must be a pytree of floats. Write 1.0 for 1, or close over it.")
    problem = make_problem(restore(parameters))
    check_problem(problem)

    def stage(depth: int) -> Stage:
        def step(key: Array, parent: PyTree) -> PyTree:
            parameters, state = parent
            problem = make_problem(restore(parameters))
            state = (as_arrays("init", problem.init), None) if depth == 0 else state
            return parameters, lower(problem)[depth].sample(key, state)

        def finish(state: PyTree, mean: PyTree, count: Array) -> PyTree:
            return lower(make_problem(restore(state[0])))[depth].value(state[1], mean, count)

        own = problem.stages[depth]
        return differentiated(
            step,
            finish,
            last=depth == problem.depth,
            planned=bool(own.effort or own.refine),
            smooth=own.smooth,
            gradient_only=gradient_only and not depth,
        )

    stages = [stage(depth) for depth in range(len(problem.stages))]
    init = ((jax.tree.map(Differentiated, parameters), None),)

    def former() -> Nested:
        return derived(lambda x: make_problem(x)._former(), restore(parameters), gradient_only)  # type: ignore[misc]

    def one_path(key: Array, parameters: PyTree) -> PyTree:
        """Returns the value along one path, with each inner mean taken from a single draw."""
        problem = make_problem(parameters)
        stages, states = lower(problem), [(as_arrays("init", problem.init), None)]
        for stage, own_key in zip(stages, jax.random.split(key, len(stages)), strict=True):
            states.append(stage.sample(own_key, states[-1]))
        inner = None
        for stage, state in zip(stages[::-1], states[:0:-1], strict=True):
            inner = stage.value(state, inner, jnp.float32(1))
        return inner

    checks = problem._checks and problem._checks.of_gradient()
    if checks is None and not any(stage.log_prob for stage in problem.stages):
        checks = JumpCheck(one_path, restore(parameters), _JUMP)
    return Nested(
        stages,
        init,
        method=problem.method,
        advice=problem.advice,
        bias=problem.bias,
        _checks=checks,
        _former=problem._former and former,
    )
