"""Reference problems, each with its known value."""

from jaxnest.models.experiments import (
    death_process,
    linear_gaussian,
    log_normals,
    pharmacokinetics,
    source_location,
)
from jaxnest.models.nested import noncentral_t, sigmoid, sine

__all__ = [
    "death_process",
    "linear_gaussian",
    "log_normals",
    "pharmacokinetics",
    "source_location",
    "noncentral_t",
    "sigmoid",
    "sine",
]
