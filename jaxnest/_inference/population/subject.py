"""One subject's likelihood `p(y | theta)`, the integral of `p(y | theta, b) p(b | theta)` over `b`.

It is estimated by importance sampling, from a lattice of points that is placed on the Laplace
approximation to the posterior of the effects `b`. For any placement the estimate is unbiased,
except that a solver is not asked at the far effects that `Effects.is_solved` leaves out.

The placement is needed at every theta that is weighed against an outcome. So Newton's method runs
to its end only once, at one theta. If the thetas that can explain a whole study hardly move a
subject's posterior, that one placement serves them all, and they share the subject's solves.
Otherwise the fit also finds how the mode moves with theta, and each theta starts from there.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import check_scalar
from jaxnest._inference.laplace.newton import Normal, laplace_fit, matvec
from jaxnest._inference.linearisation.bend import solves_for_bend
from jaxnest._inference.linearisation.likelihoods import Form
from jaxnest._inference.population.effects import Effects
from jaxnest._inference.population.lattice import PlacedLattice
from jaxnest._inference.population.linearised import GivenTheta, gauss_newton_fit
from jaxnest._tracing.tangents import steering, tangent_only
from jaxnest._trees import PyTree, as_arrays, as_float, flattened, tree_where, unflattened

_SLACK = 1.2  # on the spread of the effects, which is only estimated
# Newton's method examines so many points: from the true effects, and from a rough prediction.
_FIRST_STEPS, _LATER_STEPS = 6, 3
_NEGLIGIBLE = 60.0  # nats below a lattice's best point, where no float shows another's weight


class SubjectFit(NamedTuple):
    """The mode of a subject's posterior at one theta, in the coordinates of `Effects`."""

    theta: Array  # flat
    mode: Array
    slope: Array  # (effects, theta): the derivative of the mode
    spread: Array  # of the effects' own law
    stretch: Array | None  # as in `PlacedLattice`


class FixedFit(NamedTuple):
    """Where a subject's points lie for one theta, and so for any other."""

    theta: Array  # flat
    placement: PlacedLattice


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """The model of one subject. `Experiment.population` documents the functions."""

    effects: Effects
    simulate: Callable[[Array, PyTree, PyTree, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree, PyTree, PyTree], Array]
    form: Form | None = None  # how its solver is linearised, if it has one
    is_stretched: bool = False  # whether its lattices are, to suit each posterior
    is_aliased: bool = False  # whether a distant theta may explain it through distant effects

    @property
    def solves_for_fit(self) -> int:
        """Those of `SubjectPosterior.fit`, with a solver. Each tangent counts as one more."""
        assert self.form is not None
        size = self.effects.size
        each = 1 + size * (1 + (self.form.mode == "differences"))
        return _FIRST_STEPS * each + solves_for_bend(size) * self.form.is_normal + 2 * size + 1

    def given(self, theta: PyTree) -> GivenTheta:
        """Returns the model of the effects and the outcome."""
        return GivenTheta(
            lambda key: self.effects.draw(key, theta),
            lambda key, effects, design: self.simulate(key, theta, effects, design),
            lambda y, effects, design: self.log_likelihood(y, theta, effects, design),
        )

    def reparameterised(self, theta_of: Callable[[PyTree], PyTree]) -> "Subject":
        """Returns the same model, of other parameters that give theta."""
        law = self.effects
        return Subject(
            dataclasses.replace(
                law,
                individual=lambda key, x: law.individual(key, theta_of(x)),
                log_individual=lambda effects, x: law.log_individual(effects, theta_of(x)),
            ),
            lambda key, x, effects, design: self.simulate(key, theta_of(x), effects, design),
            lambda y, x, effects, design: self.log_likelihood(y, theta_of(x), effects, design),
        )

    def draw(self, key: Array, theta: PyTree, design: PyTree) -> tuple[PyTree, PyTree]:
        """Draws a subject's effects and outcome."""
        effects_key, outcome_key = jax.random.split(key)
        effects = self.effects.draw(effects_key, theta)
        y = self.simulate(outcome_key, theta, effects, design)
        return effects, as_arrays("The result of simulate", y)

    def log_outcome(self, y: PyTree, theta: PyTree, effects: PyTree, design: PyTree) -> Array:
        """Returns `log_likelihood`, checked to be a scalar."""
        value = self.log_likelihood(y, theta, effects, design)
        check_scalar("log_likelihood", value, "Sum it over the subject's observations.")
        return as_float(value)


@dataclasses.dataclass(frozen=True, eq=False)
class SubjectPosterior:
    """The posterior of a subject's effects, for one outcome and one theta."""

    subject: Subject
    y: PyTree
    theta: PyTree
    design: PyTree

    def terms(self, z: Array, careful: bool = False) -> Array:
        """Returns the negated log likelihood and log density of the effects at coordinates `z`."""
        effects, log_density = self.subject.effects.at(z, self.theta)
        if careful:  # the model may raise where it has never been asked
            typical = self.subject.effects.at(jnp.zeros_like(z), self.theta)[0]
            effects = tree_where(self.subject.effects.is_likely(log_density), effects, typical)
        log_outcome = self.subject.log_outcome(self.y, self.theta, effects, self.design)
        return -jnp.stack([log_outcome, log_density])

    def laplace(
        self, start: Array, spread: Array, steps: int | None
    ) -> tuple[PlacedLattice, Array]:
        """Returns the fit where Newton's method ends, and its log mass. See `descend`."""

        def find() -> tuple[PlacedLattice, Array]:
            subject, wide = self.subject, _SLACK * spread
            if subject.form is None:
                found = laplace_fit(self.terms, start, wide, steps, cautious=True)
                return PlacedLattice(found.normal), found.log_mass
            likelihood = subject.form.likelihood(subject.given(self.theta), self.design)
            problem = likelihood, subject.effects, self.y, self.theta
            return gauss_newton_fit(*problem, start, wide, steps)

        return steering(find)

    def fit(self, effects: PyTree, is_fixed: bool) -> tuple[SubjectFit | FixedFit, Array]:
        """Climbs from the true effects. Returns the fit, and a shift that makes them a point."""

        def find() -> tuple[SubjectFit | FixedFit, Array]:
            law, flat = self.subject.effects, flattened(self.theta)
            truth, spread = law.coordinates(effects), law.moments(self.theta)[1]
            placement = self.stretched(self.laplace(truth, spread, _FIRST_STEPS)[0])
            normal = placement.normal
            if is_fixed:
                return FixedFit(flat, placement), placement.shift_through(truth)

            def step_at(flat: Array) -> Array:
                return dataclasses.replace(self, theta=unflattened(flat, self.theta))._step(normal)

            slope = jax.jacfwd(step_at)(flat).astype(truth.dtype)
            slope = jnp.where(jnp.isfinite(slope), slope, 0)
            fit = SubjectFit(flat, normal.mean, slope, spread, placement.stretch)
            return fit, placement.shift_through(truth)

        return steering(find)

    def stretched(self, placement: PlacedLattice) -> PlacedLattice:
        """Returns a placement, stretched to suit this posterior if the subject says so."""
        if not self.subject.is_stretched:
            return placement
        mode = placement.normal.mean
        return placement.stretched(lambda z: self._log_joint_if_solved(z, mode, self.theta))

    def placement(self, fit: SubjectFit | None, is_near: bool = False) -> PlacedLattice:
        """Returns where the points are placed, from a fit or from nothing.

        If theta `is_near` that of the fit, one step from the predicted mode is enough.
        """
        moments = functools.partial(self.subject.effects.moments, self.theta)
        if fit is None:
            found = self.laplace(*steering(moments), None)[0]
        else:
            start = fit.mode + matvec(fit.slope, flattened(self.theta) - fit.theta)
            if self.subject.is_aliased:
                found = self._afresh(start.astype(self._dtype))
            else:
                steps = 1 if is_near and self._follows else _LATER_STEPS
                spread = fit.spread if is_near else steering(moments)[1]
                found = self.laplace(start.astype(self._dtype), spread, steps)[0]
        return found.moved(self._step(found.normal))._replace(stretch=fit and fit.stretch)

    def _afresh(self, predicted: Array) -> PlacedLattice:
        """Climbs from a predicted mode or from the effects' mean, whichever is the likelier."""

        def find() -> PlacedLattice:
            mean, spread = self.subject.effects.moments(self.theta)
            starts = jnp.stack([predicted, mean])
            values = jax.vmap(lambda z: self._log_joint_if_solved(z, mean, self.theta))(starts)
            start = jnp.where(values[0] > values[1], predicted, mean)
            return self.laplace(start, spread, _FIRST_STEPS)[0]

        return steering(find)

    def log_fixed_integral(self, fit: FixedFit, shift: Array, count: int) -> Array:
        """Returns the log of an estimate of `p(y | theta)`, from points that do not read theta."""
        anchor = dataclasses.replace(self, theta=unflattened(fit.theta, self.theta))
        placement = fit.placement.moved(tangent_only(anchor._step(fit.placement.normal)))
        return self.log_integrals(placement, shift, [count], anchor)

    def log_integrals(
        self,
        placement: PlacedLattice,
        shift: Array,
        counts: Sequence[int],
        anchor: "SubjectPosterior | None" = None,
    ) -> Array:
        """Returns the log of an estimate of `p(y | theta)` for each size of lattice.

        `anchor` is the posterior that the placement suits, if that is at another theta.
        """
        normal, (offsets, log_q) = placement.normal, placement.offsets(shift, counts)
        points = jax.vmap(placement.at)(offsets)

        def values_at(posterior: SubjectPosterior) -> Array:
            guarded = functools.partial(
                posterior._log_joint_if_solved, mode=normal.mean, theta=(anchor or self).theta
            )
            return steering(lambda: jax.vmap(guarded)(points))

        # Where the model overflows or is not defined, a derivative would be NaN even at no weight.
        values = values_at(self)
        there = values if anchor is None else values_at(anchor)
        is_safe = steering(lambda: there > there.max() - _NEGLIGIBLE)
        safe = jnp.where(is_safe[:, None], points, normal.mean[None])
        values -= tangent_only(jax.vmap(self.terms)(safe).sum(1))

        log_volume = jnp.log((normal.inverse_root * np.eye(shift.size, dtype=shift.dtype)).sum(1))
        parts = jnp.split(values - log_q, np.cumsum(counts[:-1], dtype=int))
        log_means = [jax.nn.logsumexp(x) - math.log(len(x)) for x in parts]
        return jnp.stack(log_means) + log_volume.sum()

    def _log_joint(self, z: Array) -> Array:
        """Returns the log of the integrand. The model may overflow far beyond any drawn effects."""
        log_outcome, log_density = -self.terms(z)
        is_likely = self.subject.effects.is_likely(log_density)
        is_defined = (log_density > -np.inf) & (is_likely | (log_outcome < np.inf))
        return jnp.where(is_defined, log_outcome + log_density, -np.inf)

    def _log_joint_if_solved(self, z: Array, mode: Array, theta: PyTree) -> Array:
        """Does as `_log_joint`, but leaves out what `Effects.is_solved` does at this theta."""
        if self.subject.form is None:
            return self._log_joint(z)
        is_solved = steering(lambda: self.subject.effects.is_solved(mode, theta)(z))
        return jnp.where(is_solved, self._log_joint(jnp.where(is_solved, z, mode)), -np.inf)

    def _step(self, normal: Normal) -> Array:
        """Returns Newton's step from the mean.

        Through it the points follow the mode in a derivative, which removes most of its noise.
        """
        if not self._follows:
            return jnp.zeros_like(normal.mean)
        gradient = jax.grad(lambda z: self.terms(z).sum())(normal.mean)
        whitened = matvec(normal.inverse_root, gradient)
        return -matvec(normal.inverse_root.T, jnp.where(jnp.isfinite(whitened), whitened, 0))

    @functools.cached_property
    def _follows(self) -> bool:
        """Whether the points may move with the design: the integrand has no edge, and is smooth."""
        if self.subject.effects.has_edge or (
            self.subject.form and self.subject.form.mode != "forward"
        ):
            return False
        z = jax.ShapeDtypeStruct((self.subject.effects.size,), self._dtype)
        try:
            jax.eval_shape(jax.hessian(lambda z: self.terms(z).sum()), z)
        except Exception:  # each library has its own error for a missing rule
            return False
        return True

    @property
    def _dtype(self) -> np.dtype:
        return self.subject.effects.bijector.centre.dtype
