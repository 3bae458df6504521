"""Watches a run converge, and looks at the levels behind it."""

import os

import jax

import jaxnest as jn

QUICK = bool(os.environ.get("JAXNEST_QUICK"))
key, problem = jax.random.key(0), jn.models.sine()

result = jn.run(key, problem, atol=0.02 if QUICK else 1e-4)
jn.plots.running_estimate(result, truth=problem.truth).savefig("running_estimate.png", dpi=110)

report = jn.diagnose(key, problem, 10**4 if QUICK else 10**6)
print(report)
jn.plots.levels(report).savefig("levels.png", dpi=100)
