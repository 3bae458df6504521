"""The best times to sample blood, for a two-compartment model that Diffrax solves.

It needs `pip install diffrax`. The model is linear, so its closed form can check the gain.
"""

import os

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxnest as jn

QUICK = bool(os.environ.get("JAXNEST_QUICK"))
DOSE, HOURS, NOISE, SPREAD = 100.0, 24.0, 0.1, 0.3
# The rates of elimination, to the tissue and back, per hour, and the volume in litres.
TYPICAL = jnp.log(jnp.array([0.2, 0.6, 0.3, 10.0]))
START = jnp.linspace(2.0, 10.0, 5)


def solved(theta, times):
    """The concentration in the blood after an injection."""
    out, there, back, volume = jnp.exp(theta)

    def flow(t, amounts, args):
        exchange = there * amounts[0] - back * amounts[1]
        return jnp.stack([-out * amounts[0] - exchange, exchange])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(flow),
        diffrax.Tsit5(),
        0.0,
        HOURS,
        0.1,
        jnp.array([DOSE, 0.0]),
        saveat=diffrax.SaveAt(ts=jnp.sort(times)),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        max_steps=256,
    )
    return solution.ys[:, 0] / volume


def closed_form(theta, times):
    out, there, back, volume = jnp.exp(theta)
    total = out + there + back
    gap = jnp.sqrt(total**2 - 4 * out * back)
    fast, slow, times = (total + gap) / 2, (total - gap) / 2, jnp.sort(times)
    shares = (fast - back) * jnp.exp(-fast * times) + (back - slow) * jnp.exp(-slow * times)
    return DOSE / volume * shares / gap


def experiment(concentration):
    def simulate(key, theta, times):
        return jnp.log(concentration(theta, times)) + NOISE * jax.random.normal(key, times.shape)

    return jn.design.Experiment(
        prior=lambda key: TYPICAL + SPREAD * jax.random.normal(key, (4,)),
        simulate=simulate,
        log_likelihood=lambda y, theta, times: norm.logpdf(
            y, jnp.log(concentration(theta, times)), NOISE
        ).sum(),
        log_prior=lambda theta: norm.logpdf(theta, TYPICAL, SPREAD).sum(),
    )


def main():
    key, model = jax.random.key(0), experiment(solved)
    steps, n, final_n = (6, 32, 300) if QUICK else (60, 64, 4000)
    best = jn.design.optimize(
        key, model, START, bounds=(0.1, HOURS), steps=steps, n=n, final_n=final_n
    )
    exact = jn.design.eig(key, experiment(closed_form), best.design, final_n)
    print(f"at {jnp.sort(best.design)} hours: {best.estimate}")
    print(f"the same times, in closed form: {exact}")
    assert abs(best.estimate.mean - exact.mean) < 4.5 * jnp.hypot(
        best.estimate.stderr, exact.stderr
    )

    # Without gradients, all outcomes can share their solves.
    both = jn.design.compare(key, model, jnp.stack([START, best.design]), final_n)
    print(f"the start and those times: {both.gain}")
    assert both.best == 1


if __name__ == "__main__":
    main()
