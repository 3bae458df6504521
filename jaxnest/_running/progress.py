"""The progress bar."""

import sys
from typing import Any

import jax
from tqdm.auto import tqdm


def progress_bar(show: bool | None, **options: Any) -> tqdm:
    """A tqdm bar. By default it shows in terminals and notebooks, on the first host."""
    if show is None:
        watched = "ipykernel" in sys.modules or sys.stderr.isatty()
        show = watched and jax.process_index() == 0
    return tqdm(disable=not show, **options)
