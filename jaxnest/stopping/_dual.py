"""The value of a policy, and the Andersen-Broadie (2004) bound on what it leaves behind.

Let `C_t` be the policy's continuation value, `h_t` the reward, and `L_t` whichever the policy
takes. The martingale part of `L` gives an upper bound on the optimal value: that of the policy,
plus the mean over paths of

    max over t of  h_t - L_t + sum over s < t where the policy stops of (C_s - h_s).

This is a function of the inner means `C_t`. Andersen and Broadie plug in sample means, which
biases the bound upwards; here the engine removes that bias.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._toolkit import READ, Nested, Stage
from jaxnest._trees import PyTree
from jaxnest.stopping._policy import Policy
from jaxnest.stopping._process import Process

# The share of paying paths below which they count as rare. If it is lower, most inner paths go to
# paths with no gap; if higher, paths are searched where most pay anyway.
_RARE = 0.1
_MAX_TRIES = 2**14  # to find one that pays; fewer often find none, and more slow every draw
POLICY_BIAS = "This is for a fitted policy, which falls a little short of the optimal one."


def _offer(process: Process, policy: Policy, state: PyTree, t: Array) -> tuple[Array, Array]:
    now = process.reward(state, t)
    return now, policy.stops(*lax.stop_gradient((state, t, now)))


def _followed(
    process: Process, policy: Policy, key: Array, state: PyTree, date: Array | int, taken: PyTree
) -> Array:
    """Returns the reward of following the policy after `date`, unless one was `taken` by then."""

    def advance(t: Array, carry: PyTree) -> PyTree:
        state, (cash, stopped) = carry
        state = process.step(jax.random.fold_in(key, t), state, t)
        now, stops = _offer(process, policy, state, t)
        return state, (jnp.where(stopped, cash, now), stopped | stops)

    return lax.fori_loop(date + 1, process.dates + 1, advance, (state, taken))[1][0]


def _from_the_start(process: Process, policy: Policy, key: Array) -> Array:
    state = process.after_first_step(jax.random.fold_in(key, 1))
    return _followed(process, policy, key, state, 1, _offer(process, policy, state, jnp.int32(1)))


def policy_value(process: Process, policy: Policy, exercise_now: bool) -> Nested:
    """Returns the policy's mean reward: a lower bound.

    Its derivative holds the stopping times fixed.
    """

    def sample(key: Array, _: None) -> Array:
        cash = _from_the_start(process, policy, key)
        return (
            jnp.where(policy._stops_now, process.reward(process.init, 0), cash)
            if exercise_now
            else cash
        )

    return Nested([Stage(sample, lambda cash: cash)], bias=POLICY_BIAS)


def hindsight(process: Process, policy: Policy) -> Nested:
    """Returns the best reward of a path less the policy's.

    It shows where a rare regret could lie.
    """

    def sample(key: Array, _: None) -> Array:
        return process.walk(key, process.reward).max() - _from_the_start(process, policy, key)

    return Nested([Stage(sample, lambda gain: gain)])


def tries_for(process: Process, policy: Policy, exercise_now: bool) -> int:
    """Returns how many paths to draw for each that the dual examines, if few of them ever pay."""
    pays_now = exercise_now and (
        process.reward(process.init, 0) > policy._floor or policy._stops_now
    )
    if pays_now or policy._paying > _RARE:
        return 1
    return int(min(1 / max(float(policy._paying), 1e-9), _MAX_TRIES))


def _paying_path(process: Process, policy: Policy, key: Array, tries: int) -> tuple[Array, Array]:
    """Tries some paths, and returns the key of the last that pays and the share that do.

    A path that stays at the floor has no gap, so only one that leaves it needs inner paths.
    """

    def look(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        pays = (process.walk(jax.random.fold_in(key, index), process.reward) != policy._floor).any()
        return jnp.where(pays, index, found[0]), found[1] + pays

    last, count = lax.fori_loop(jnp.int32(0), jnp.int32(tries), look, (jnp.int32(0), jnp.int32(0)))
    return jax.random.fold_in(key, last), count / tries


def duality_gap(
    process: Process, policy: Policy, exercise_now: bool, base: int, tries: int = 1
) -> Nested:
    """Returns the upper bound less the lower."""

    def outer(key: Array, _: None) -> PyTree:
        key, share = _paying_path(process, policy, key, tries) if tries > 1 else (key, 1.0)
        states, offers = process.walk(
            key, lambda state, t: (state, _offer(process, policy, state, t))
        )
        if exercise_now:
            now = process.reward(process.init, 0), policy._stops_now
            offers = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), now, offers)
        return states, offers, share

    def inner(key: Array, path: PyTree) -> Array:
        """Returns one draw of `C_t` for each date but the last."""
        states, (rewards, _), _ = path

        def after(_: None, start: PyTree) -> tuple[None, Array]:
            state, t = start
            nothing = jnp.zeros_like(rewards[0]), jnp.bool_(False)
            return None, _followed(process, policy, jax.random.fold_in(key, t), state, t, nothing)

        starts = jax.tree.map(lambda x: x[:-1], states), jnp.arange(1, process.dates)
        _, later = lax.scan(after, None, starts)
        if exercise_now:
            first = _from_the_start(process, policy, jax.random.fold_in(key, 0))
            later = jnp.concatenate([first[None], later])
        return jnp.append(later, rewards[-1])

    def largest_regret(path: PyTree, later: Array) -> Array:
        rewards, stops = path[1]
        forgone = jnp.where(stops, later - rewards, 0)
        regrets = jnp.where(stops, 0, rewards - later) + (jnp.cumsum(forgone) - forgone)
        return path[2] * regrets.max()

    stages = [Stage(outer, largest_regret, smooth=False), Stage(inner, lambda later: later)]
    return Nested(stages, method=READ(base=base))
