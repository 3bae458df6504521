"""What a training leaves, and its file. `docs/proposals.md` describes the format."""

import io
import json
import os
import pathlib
import zipfile
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest._files import write_whole
from jaxnest.design._learning.chart import Chart
from jaxnest.design._learning.frame import Frame
from jaxnest.design._learning.network import Network
from jaxnest.design._learning.tasks import Syllabus
from jaxnest.design._model.experiment import Experiment, theta_shapes
from jaxnest.design._proposals.nuisance import Nuisance

FORMAT, VERSION = "jaxnest-proposal", 1
_MAX_BYTES = 2**28  # several times the largest networks that can be trained


class Lesson(NamedTuple):
    """Trained networks, and how to use them."""

    form: str  # of the experiment
    syllabus: Syllabus
    networks: list[Network]
    steps: int = 0
    base: int = 32  # inner draws at level 0
    sharpens: bool = False


def form_of(experiment: Experiment) -> str:
    """What a proposal needs to be the same in every model that uses it, in words."""
    leaves = jax.tree.leaves_with_path(theta_shapes(experiment))
    shapes = (f"theta{jax.tree_util.keystr(path)}: {x.dtype}{list(x.shape)}" for path, x in leaves)
    parts = (
        name for name in ("log_likelihood", "log_prior", "nuisance") if getattr(experiment, name)
    )
    return ", ".join([*shapes, *parts])


def to_bytes(lesson: Lesson) -> bytes:
    """A NumPy archive."""
    syllabus, nuisance = lesson.syllabus, lesson.syllabus.nuisance
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: getattr(lesson, name) for name in ("form", "steps", "base", "sharpens")},
        "has_likelihood": syllabus.has_likelihood,
        "has_log_prior": syllabus.has_log_prior,
        "layers": [len(network.weights) for network in lesson.networks],
    }
    groups = {"chart": vars(syllabus.chart), "nuisance": nuisance._asdict() if nuisance else {}}
    for index, network in enumerate(lesson.networks):
        groups[f"frame{index}"] = network.frame._asdict()
        groups[f"weights{index}"] = dict(enumerate(jax.tree.leaves(network.weights)))  # type: ignore[arg-type]
    arrays = {f"{group}.{name}": x for group, part in groups.items() for name, x in part.items()}
    np.savez(buffer := io.BytesIO(), header=json.dumps(header), **arrays)
    return buffer.getvalue()


def from_bytes(data: bytes, source: str) -> Lesson:
    """The inverse. `source` names the data in an error."""
    faults = (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, TypeError, ValueError)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(x.file_size for x in archive.infolist()) > _MAX_BYTES or archive.testzip():
                raise ValueError
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            if header["format"] != FORMAT:
                raise ValueError
            if header["version"] <= VERSION:
                return _lesson(header, dict(stored))
    except (*faults, RuntimeError):
        raise ValueError(
            f"{source} is damaged, or is not a saved jaxnest proposal. Fit one with fit_proposal."
        ) from None
    raise ValueError(
        f"{source} has format version {header['version']}, which needs a newer jaxnest."
    )


def _lesson(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Lesson:
    def group(name: str) -> dict[str, Any]:
        return {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{name}.")}

    networks = []
    for index, layers in enumerate(header["layers"]):
        flat = group(f"weights{index}")
        weights = [(flat[str(2 * i)], flat[str(2 * i + 1)]) for i in range(layers)]
        networks.append(Network(weights, Frame(**group(f"frame{index}"))))
    nuisance = Nuisance(**group("nuisance")) if group("nuisance") else None
    syllabus = Syllabus(
        Chart(**group("chart")), nuisance, header["has_likelihood"], header["has_log_prior"]
    )
    usage = (header[name] for name in ("steps", "base", "sharpens"))
    return Lesson(header["form"], syllabus, jax.device_put(networks), *usage)


def save(path: str | os.PathLike[str], lesson: Lesson) -> None:
    """Replaces the file."""
    if not (path := pathlib.Path(path)).parent.is_dir() or path.is_dir():
        raise ValueError(f"path must name a file in a folder that exists, got {path}.")
    write_whole(path, to_bytes(lesson))


def load(path: str | os.PathLike[str]) -> Lesson:
    """The lesson in a file."""
    with open(path, "rb") as file:
        return from_bytes(file.read(_MAX_BYTES), f"The file {path}")
