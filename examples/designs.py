"""Optimises the four reference experiments, and draws one optimisation's history."""

import os

import jax

import jaxnest as jn

QUICK = bool(os.environ.get("JAXNEST_QUICK"))
sizes = {"steps": 10, "n": 64, "final_n": 64} if QUICK else {"steps": 600}

cases = {
    "Two log-normals": (jn.models.log_normals(), {"proposal": "prior"}),
    "Death process": (jn.models.death_process(), {"proposal": "prior", "bounds": (0.01, 5)}),
    "Source location": (jn.models.source_location(), {"bounds": (-4, 4)}),
    "Pharmacokinetics": (jn.models.pharmacokinetics(), {"bounds": (0, 24)}),
}
for name, (model, options) in cases.items():
    found = jn.design.optimize(jax.random.key(0), model, model.start, **sizes, **options)
    print(f"{name}\n  design: {found.design.round(2).tolist()}\n  gain:   {found.estimate}")
    if model.best_gain is not None:
        print(f"  best known gain: {model.best_gain:.4f}")

jn.plots.design_history(found).savefig("design_history.png", dpi=110)
