"""The sine problem of the READ paper, unbiased and by nested Monte Carlo at the same cost."""

import jax

import jaxnest as jn

problem = jn.models.sine()
key = jax.random.key(0)

unbiased = jn.estimate(key, problem, 2**18)
nested = jn.estimate(key, problem, int(unbiased.cost) // 64, method=jn.NestedMC((8, 8)))

print(f"{'true value':20}{problem.truth:.5f}")
for name, result in [("READ", unbiased), ("nested Monte Carlo", nested)]:
    low, high = result.interval()
    verdict = "covers" if low < problem.truth < high else "misses"
    print(f"{name:20}{result.mean:.5f}   95% interval [{low:.5f}, {high:.5f}] {verdict} it")
