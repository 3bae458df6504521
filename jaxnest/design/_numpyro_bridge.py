"""Turns a NumPyro model into the functions of an `Experiment`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._engine.backend import PyTree
from jaxnest._engine.jaxprs import trace_dependence
from jaxnest._methods.checks import optional_import
from jaxnest._methods.lowering import as_arrays

Sites = dict[str, Any]


def functions_of(
    model: Callable[[PyTree], object],
    example: PyTree,
    observed: str | Sequence[str],
    target: str | Sequence[str] | None,
) -> dict[str, Any]:
    """The arguments of `Experiment`; see `Experiment.from_numpyro`."""
    numpyro = optional_import("numpyro", extra="numpyro")
    example = as_arrays("design", example)
    fixed_key = jax.random.key(0)

    def transform(site: Sites) -> Any:
        if site["fn"].support.is_discrete:
            return None
        return numpyro.distributions.biject_to(site["fn"].support)

    def run(key: Array, design: PyTree, theta: Sites, y: Sites) -> Sites:
        """The sample sites, with those in `theta` and `y` fixed and the others drawn."""

        def fixed(site: Sites) -> Any:
            name = site["name"]
            if site["type"] != "sample" or name not in theta:
                return y.get(name)
            return theta[name] if transform(site) is None else transform(site)(theta[name])

        handlers = numpyro.handlers
        seeded = handlers.seed(handlers.substitute(model, substitute_fn=fixed), key)
        trace = handlers.trace(seeded).get_trace(design)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    sites = run(fixed_key, example, {}, {})
    outcomes = _names("observed", observed, list(sites))
    latents = [name for name in sites if name not in outcomes]
    for name, site in sites.items():
        if site["is_observed"] or site["scale"] is not None:
            raise ValueError(
                f"Site {name!r} is conditioned on data, scaled or subsampled, so running the model "
                "does not draw from it. Leave out obs=, and name the outcomes in observed."
            )
    if not latents:
        raise ValueError("observed names every site, so the model has nothing to learn about.")

    def drawn(key: Array, design: PyTree, kept: Sites, y: Sites) -> Sites:
        sites = run(key, design, kept, y)
        values = {name: (transform(sites[name]), sites[name]["value"]) for name in latents}
        return {name: x if to is None else to.inv(x) for name, (to, x) in values.items()} | kept

    def log_density(names: list[str], y: Sites, theta: Sites, design: PyTree) -> dict[str, Array]:
        sites = run(fixed_key, design, theta, y)
        terms = {name: jnp.sum(sites[name]["fn"].log_prob(sites[name]["value"])) for name in names}
        for name in set(names) & set(latents):
            if (to := transform(sites[name])) is not None:
                terms[name] += jnp.sum(to.log_abs_det_jacobian(theta[name], sites[name]["value"]))
        return terms

    theta, y = drawn(fixed_key, example, {}, {}), {name: sites[name]["value"] for name in outcomes}
    _refuse_dependence(
        lambda moved: log_density(latents, moved[0], theta, moved[1]),
        (y, example),
        "depends on the design or on an outcome, which a prior must not. Write it with a "
        "standardised site, and scale that inside the model.",
    )
    functions = {
        "prior": lambda key: drawn(key, example, {}, {}),
        "simulate": lambda key, theta, design: {
            name: site["value"] for name, site in run(key, design, theta, {}).items() if name in y
        },
        "log_likelihood": lambda y, theta, design: sum(
            log_density(outcomes, y, theta, design).values()
        ),
        "log_prior": lambda theta: sum(log_density(latents, y, theta, example).values()),
    }
    targets = latents if target is None else _names("target", target, latents)
    if set(targets) == set(latents):
        return functions

    _refuse_dependence(
        lambda moved: log_density(targets, y, theta | moved, example),
        {name: theta[name] for name in latents if name not in targets},
        "is a target but depends on a nuisance site, so the nuisance cannot be drawn given it. Add "
        "its parents to target, or write Experiment's nuisance function yourself.",
    )
    return functions | {
        "nuisance": lambda key, theta: drawn(
            key, example, {name: theta[name] for name in targets}, {}
        )
    }


def _names(argument: str, names: str | Sequence[str], known: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"{argument} must name one or more of the sites {known}, got {names}.")
    return names


def _refuse_dependence(terms: Callable[[PyTree], Sites], inputs: PyTree, complaint: str) -> None:
    closed, shapes = jax.make_jaxpr(terms, return_shape=True)(inputs)
    depends, _ = trace_dependence(closed.jaxpr, [True] * len(closed.jaxpr.invars))
    for name, flag in zip(sorted(shapes), depends, strict=True):
        if flag:
            raise ValueError(f"Site {name!r} {complaint}")
