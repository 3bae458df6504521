"""Reference problems, each with its known value."""

from jaxnest.models.nested import noncentral_t, sigmoid, sine

__all__ = ["noncentral_t", "sigmoid", "sine"]
