"""What a training leaves, and its file. `docs/formats.md` describes the format."""

from typing import Any, NamedTuple

import jax

from jaxnest import _archives
from jaxnest._inference.amortised.conditionals import Specification
from jaxnest._inference.amortised.network import Network
from jaxnest._inference.model import theta_shapes
from jaxnest._inference.prior.nuisance import Nuisance
from jaxnest._inference.transforms.bijector import Bijector
from jaxnest._inference.transforms.whitening import Whitening
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Experiment

FORMAT = _archives.Format("proposal", 1, "Fit one with fit_proposal.")


class TrainedNetworks(NamedTuple):
    """Trained networks, and how to use them."""

    form: str  # of the experiment
    spec: Specification
    networks: list[Network]
    steps: int = 0
    base: int = 32  # inner draws at level 0
    sharpens: bool = False


def shapes_in_words(name: str, tree: PyTree) -> str:
    """Returns the types and shapes of a tree's leaves."""
    leaves = jax.tree.leaves_with_path(tree)
    return ", ".join(
        f"{name}{jax.tree_util.keystr(p)}: {x.dtype}{list(x.shape)}" for p, x in leaves
    )


def form_of(experiment: Experiment) -> str:
    """Returns what a proposal needs to be the same in every model that uses it, in words."""
    names = ("log_likelihood", "log_prior", "nuisance")
    parts = (name for name in names if getattr(experiment, name))
    return ", ".join([shapes_in_words("theta", theta_shapes(experiment)), *parts])


def to_bytes(trained: TrainedNetworks) -> bytes:
    """Returns the networks as a NumPy archive."""
    spec, nuisance = trained.spec, trained.spec.nuisance
    header = {
        **{name: getattr(trained, name) for name in ("form", "steps", "base", "sharpens")},
        "has_likelihood": spec.has_likelihood,
        "has_log_prior": spec.has_log_prior,
        "layers": [len(network.weights) for network in trained.networks],
    }
    groups = {"chart": vars(spec.bijector), "nuisance": nuisance._asdict() if nuisance else {}}
    for index, network in enumerate(trained.networks):
        groups[f"frame{index}"] = network.whitening._asdict()
        groups[f"weights{index}"] = dict(enumerate(jax.tree.leaves(network.weights)))  # type: ignore[arg-type]
    return FORMAT.to_bytes(header, groups)


def from_groups(header: dict[str, Any], groups: _archives.Groups) -> TrainedNetworks:
    """Rebuilds the networks from an archive's header and arrays."""
    networks = []
    for index, layers in enumerate(header["layers"]):
        flat = groups[f"weights{index}"]
        weights = [(flat[str(2 * i)], flat[str(2 * i + 1)]) for i in range(layers)]
        networks.append(Network(weights, Whitening(**groups[f"frame{index}"])))
    nuisance = Nuisance(**groups["nuisance"]) if "nuisance" in groups else None
    bijector = Bijector(**groups["chart"])
    spec = Specification(bijector, nuisance, header["has_likelihood"], header["has_log_prior"])
    usage = (header[name] for name in ("steps", "base", "sharpens"))
    return TrainedNetworks(header["form"], spec, jax.device_put(networks), *usage)
