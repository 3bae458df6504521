"""An accelerator for tests: a real one if JAX has one, and otherwise a CPU device that plays it.

The stand-in runs the accelerator's code. It shows committed arrays, repeated compilations, waits
and wasted lanes, and no times.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import pathlib
import re
import sys
import tempfile
import threading
import weakref
from unittest import mock

import jax
import numpy as np

from jaxnest import _cache

_LARGE = 20_000  # characters of a program that is worth compiling only once
# Source lines and placements. Without them, a program is known by what it computes.
_INCIDENTAL = re.compile(r"(?m)^#loc.*\n| ?loc\(.*|^.*(func\.func|sdy\.mesh).*\n")


def is_real():
    return jax.devices()[0].platform != "cpu"


def card():
    return jax.devices()[0]


def host():
    return jax.devices("cpu")[0 if is_real() else 1]


@contextlib.contextmanager
def accelerator(with_cpu=True):
    """To the library, the first device is a GPU. JAX may have been started without the CPU."""
    first, cpu, platform = card(), host(), jax.Device.platform

    def local_devices(*_, backend=None):
        if backend == "cpu" and not with_cpu:
            raise RuntimeError("Unknown backend cpu")
        return [cpu if backend == "cpu" else first]

    def seen_platform(device):
        is_library = sys._getframe(1).f_globals["__name__"].startswith("jaxnest")
        return "gpu" if is_library and device == first else platform.__get__(device)

    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("jax.local_devices", local_devices),
        mock.patch.object(jax.Device, "platform", property(seen_platform)),
    ):
        yield


def forget_findings():
    """Empties the library's caches of results, so that one device cannot answer for another."""
    for cache in _caches():
        cache._kept.clear()


@functools.cache
def _caches():
    """Those of modules last as long as the process, and a search of its heap takes seconds."""
    return [x for x in gc.get_objects() if type(x) is _cache.Cache and x._size_of is None]


@dataclasses.dataclass
class Observed:
    waits: collections.Counter = dataclasses.field(default_factory=collections.Counter)  # by place
    programs: list = dataclasses.field(default_factory=list)  # their names and texts

    @property
    def compiled_twice(self):
        texts = collections.Counter((name, x) for name, x in self.programs if len(x) > _LARGE)
        return [name for (name, _), count in texts.items() if count > 1]

    @property
    def with_rounded_products(self):
        """The programs with a product of floats that a GPU may take in TF32."""
        product = re.compile(r"stablehlo\.(dot_general|convolution)(?!.*HIGHEST).*f32>")
        return [name for name, text in self.programs if product.search(text)]


@contextlib.contextmanager
def observed():
    """Records what is compiled, and each wait: a read of an array made since the last wait."""
    found, ready, lock = Observed(), weakref.WeakValueDictionary(), threading.RLock()
    kind, first = type(jax.numpy.zeros(())), card()

    def read(x):
        if type(x) is kind and id(x) not in ready and x.devices() == {first}:
            with lock:
                frame = sys._getframe()
                while frame and not frame.f_globals.get("__name__", "").startswith("jaxnest"):
                    frame = frame.f_back
                if frame:
                    found.waits[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1
                ready.update({id(x): x for x in [x, *jax.live_arrays()]})

    def reading(fn):
        return lambda x, *args, **kwargs: read(x) or fn(x, *args, **kwargs)

    with contextlib.ExitStack() as stack:
        folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        jax.config.update("jax_dump_ir_to", str(folder))
        stack.callback(jax.config.update, "jax_dump_ir_to", "")
        # NumPy reads a CPU's arrays in place, without asking JAX.
        for owner, name in (np, "asarray"), (np, "array"), (kind, "block_until_ready"):
            stack.enter_context(mock.patch.object(owner, name, reading(getattr(owner, name))))
        stack.enter_context(mock.patch.object(kind, "_value", property(reading(kind._value.fget))))
        yield found
        for path in sorted(folder.glob("*compile.mlir")):
            text = _INCIDENTAL.sub("", path.read_text())
            found.programs.append((path.stem.split("_", 2)[-1], text))
