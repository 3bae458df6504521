"""Turns a NumPyro model into the functions of an `Experiment`, or of its derived sites."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._checks import optional_import
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._tracing.flow import depends
from jaxnest._trees import PyTree, array_parts

Sites = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class SiteValues:
    """The `constrain` of a NumPyro model. It gives the sites as the model's own code sees them."""

    constrain: Callable[[Sites], Sites]

    def __call__(self, theta: Sites) -> Sites:
        return self.constrain(theta)


@dataclasses.dataclass(frozen=True, eq=False)
class DeterministicSites:
    """Computes the deterministic sites of a fitted model again, from its latent ones."""

    model: Callable[..., object]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    names: list[str]

    def __call__(self, theta: Sites) -> Sites:
        handlers = optional_import("numpyro", extra="numpyro").handlers
        latents = {name: x for name, x in theta.items() if name not in self.names}
        model = handlers.seed(handlers.substitute(self.model, latents), fixed_key())
        sites = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        return latents | {name: sites[name]["value"] for name in self.names}


def deterministic_sites(mcmc: Any, like: PyTree) -> DeterministicSites | None:
    """Returns the sites that NumPyro's `MCMC` holds and did not sample, if there are any."""
    if not hasattr(type(mcmc), "last_state"):
        return None
    model, latents = getattr(mcmc.sampler, "model", None), getattr(mcmc.last_state, "z", None)
    if model is None or not isinstance(latents, dict):
        return None
    # NumPyro has no public name for the arguments of the run. The caller checks what comes of them.
    args, kwargs = getattr(mcmc, "_args", ()), getattr(mcmc, "_kwargs", {})
    names = [name for name in like if name not in latents]
    return DeterministicSites(model, args, kwargs, names) if names else None


@ordinary_settings
def functions_of(
    model: Callable[[PyTree], object],
    example: PyTree,
    observed: str | Sequence[str],
    target: str | Sequence[str] | None,
) -> dict[str, Any]:
    """Returns the arguments of `Experiment`; see `Experiment.from_numpyro`."""
    numpyro = optional_import("numpyro", extra="numpyro")
    arrays, restore = array_parts(example)
    example = restore(arrays)
    unused_key = fixed_key()

    def run(key: Array, design: PyTree, theta: Sites, y: Sites) -> Sites:
        """Returns the sample sites, with those in `theta` and `y` fixed and the others drawn."""

        def fixed(site: Sites) -> Any:
            name = site["name"]
            if site["type"] != "sample" or site["value"] is not None:
                return None  # a scan reports its sites a second time, stacked and already fixed
            if name not in theta:
                return y.get(name)
            free = theta[name]
            if (step := site["infer"].get("_scan_current_index")) is not None:
                free = jnp.asarray(free)[step]
            return free if (to := _transform(site)) is None else to(free)

        handlers = numpyro.handlers
        seeded = handlers.seed(handlers.substitute(model, substitute_fn=fixed), key)
        trace = handlers.trace(seeded).get_trace(design)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    sites = run(unused_key, example, {}, {})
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
        values = {name: (_transform(sites[name]), sites[name]["value"]) for name in latents}
        return {name: x if to is None else to.inv(x) for name, (to, x) in values.items()} | kept

    def constrain(theta: Sites) -> Sites:
        sites = run(unused_key, example, theta, {})
        return {name: sites[name]["value"] for name in latents}

    def log_density(
        names: list[str], y: Sites, theta: Sites, design: PyTree, key: Array = unused_key
    ) -> dict[str, Array]:
        sites = run(key, design, theta, y)
        terms = {
            name: jnp.sum(_log_prob(sites[name]["fn"], sites[name]["value"])) for name in names
        }
        for name in set(names) & set(latents):
            if (to := _transform(sites[name])) is not None:
                terms[name] += jnp.sum(to.log_abs_det_jacobian(theta[name], sites[name]["value"]))
        return terms

    theta, y = drawn(unused_key, example, {}, {}), {name: sites[name]["value"] for name in outcomes}
    _refuse_dependence(
        lambda key: log_density([*latents, *outcomes], y, theta, example, key),
        unused_key,
        "depends on noise from numpyro.prng_key(), which has no density, so the likelihood would "
        "not match the simulator. Draw that noise with numpyro.sample, and leave it out of target.",
    )
    _refuse_dependence(
        lambda moved: log_density(latents, moved[0], theta, restore(moved[1])),
        (y, arrays),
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
        "constrain": SiteValues(constrain),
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


def _transform(site: Sites) -> Any:
    """Gives the map from unconstrained space onto a site's support, or None if that is discrete."""
    support = site["fn"].support
    return None if support.is_discrete else _distributions().biject_to(support)


def _distributions() -> ModuleType:
    return optional_import("numpyro.distributions", extra="numpyro")


def _log_prob(law: Any, value: Array) -> Array:
    """Returns `law.log_prob`, made -inf outside the support even if NumPyro's validation is off."""
    dist = _distributions()
    if isinstance(law, dist.MixtureSameFamily):
        parts = _log_prob(law.component_distribution, jnp.expand_dims(value, law.mixture_dim))
        return jax.nn.logsumexp(parts + jax.nn.log_softmax(law.mixing_distribution.logits), -1)
    return jnp.where(_inside(law, value), law.log_prob(value), -jnp.inf)


def _inside(law: Any, value: Array) -> Array:
    dist = _distributions()
    if isinstance(law, dist.ExpandedDistribution):
        return _inside(law.base_dist, value)
    if isinstance(law, dist.Independent):
        inside = _inside(law.base_dist, value)
        return jnp.all(inside, range(-min(law.reinterpreted_batch_ndims, jnp.ndim(inside)), 0))
    if isinstance(law, dist.MaskedDistribution):  # where it is masked, the density is 1
        return _inside(law.base_dist, value) | (law.log_prob(value) == 0)
    if type(law) is dist.TransformedDistribution:  # its own support may be that of the last map
        base = dist.transforms.ComposeTransform(law.transforms).inv(value)
        inside = _inside(law.base_dist, base)
        extra = min(law.event_dim - law.base_dist.event_dim, jnp.ndim(inside))
        return jnp.all(inside, range(-max(extra, 0), 0)) & law.support(value)
    if dist.constraints.is_dependent(law.support):
        return jnp.bool_(True)
    return law.support(value)


def _names(argument: str, names: str | Sequence[str], known: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"{argument} must name one or more of the sites {known}, got {names}.")
    return names


def _refuse_dependence(terms: Callable[[PyTree], Sites], inputs: PyTree, complaint: str) -> None:
    closed, shapes = jax.make_jaxpr(terms, return_shape=True)(inputs)
    flags = depends(closed.jaxpr, [True] * len(closed.jaxpr.invars))
    for name, flag in zip(sorted(shapes), flags, strict=True):
        if flag:
            raise ValueError(f"Site {name!r} {complaint}")
