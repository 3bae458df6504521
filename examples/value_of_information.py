"""The two problems of Hironaka and Goda, from a table of samples and from the model."""

import os

import jax

import jaxnest as jn

rows = 500 if os.environ.get("JAXNEST_QUICK") else 10_000
key = jax.random.key(0)

for name, study, current in [
    ("Problem 1: noisy signs", jn.models.noisy_signs(), 0),
    ("Problem 2: wound dressings", jn.models.wound_dressings(), None),
]:
    benefits, summaries = study.table(key, rows)
    print(f"{name}, whose EVSI is {study.truth:.4g}")
    print("regression: ", jn.voi.evsi(benefits, summaries))
    print("sparse grid:", jn.voi.evsi(benefits, summaries, method="sparse_grid"))
    print("model:      ", jn.estimate(key, study.problem(current=current), rows), end="\n\n")

# One key gives the same parameters, and so the same net benefits, for every size.
trials = {
    size: jn.models.wound_dressings(size).table(key, rows)[1] for size in (200, 500, 1000, 2000)
}
jn.plots.value_curve(jn.voi.evsi_curve(benefits, trials)).savefig("evsi.png", dpi=110)
