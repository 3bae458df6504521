"""Finds a threshold in four yes-or-no trials, by fixed stimuli and by a small adaptive policy.

The policy's weights are the design. The likelihood runs the policy again on the observed answers.
"""

import os

import jax
import jax.numpy as jnp

import jaxnest as jn

QUICK = bool(os.environ.get("JAXNEST_QUICK"))
TRIALS, HIDDEN, SHARPNESS = 4, 16, 8.0


def threshold_experiment(stimulus):
    """`stimulus(design, trial, answers)` sees +1 or -1 for past answers, and 0 for future ones."""

    def simulate(key, threshold, design):
        answers = jnp.zeros(TRIALS)
        for trial, noise in enumerate(jax.random.logistic(key, (TRIALS,))):
            yes = SHARPNESS * (stimulus(design, trial, answers) - threshold) > noise
            answers = jnp.where(jnp.arange(TRIALS) == trial, jnp.where(yes, 1, -1), answers)
        return answers

    def log_likelihood(answers, threshold, design):
        pasts = answers[None] * jnp.tri(TRIALS, k=-1)
        stimuli = jnp.stack([stimulus(design, trial, past) for trial, past in enumerate(pasts)])
        return jax.nn.log_sigmoid(answers * SHARPNESS * (stimuli - threshold)).sum()

    return jn.design.Experiment(jax.random.normal, simulate, log_likelihood)


def network(weights, trial, answers):
    hidden = jnp.tanh(weights["answers"] @ answers + weights["trial"][trial])
    return weights["out"] @ hidden / HIDDEN**0.5


keys = jax.random.split(jax.random.key(0), 5)
sizes = {"steps": 60 if QUICK else 500, "n": 256, "final_n": 2**12 if QUICK else 2**16}

fixed = jn.design.optimize(
    keys[0],
    threshold_experiment(lambda stimuli, trial, _: stimuli[trial]),
    jnp.linspace(-1, 1, TRIALS),
    starts=list(jax.random.normal(keys[1], (3, TRIALS))),
    **sizes,
)
weights = {
    "answers": 0.3 * jax.random.normal(keys[2], (HIDDEN, TRIALS)),
    "trial": 0.3 * jax.random.normal(keys[3], (TRIALS, HIDDEN)),
    "out": jnp.zeros(HIDDEN),
}
adaptive = jn.design.optimize(keys[4], threshold_experiment(network), weights, **sizes)

print(f"best fixed design {jnp.sort(fixed.design)}: {fixed.estimate}")
print(f"adaptive policy: {adaptive.estimate}")
assert adaptive.estimate.interval()[0] > fixed.estimate.interval()[1]
