"""Files of arrays with a JSON header, which hold no code and are checked when they are read."""

import io
import json
import os
import pathlib
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxnest._files import write_whole

_T = TypeVar("_T")
Groups = Mapping[str, Mapping[Any, Any]]  # of arrays

_MAX_BYTES = 2**28  # several times the largest networks that can be trained
_FAULTS = zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, TypeError, ValueError


class Format(NamedTuple):
    """A NumPy archive, whose arrays are named `group.name`."""

    noun: str
    version: int
    remedy: str  # for a file that cannot be read

    def to_bytes(self, header: dict[str, Any], groups: Groups) -> bytes:
        """Returns the bytes of an archive with this header and these groups of arrays."""
        header = {"format": f"jaxnest-{self.noun}", "version": self.version, **header}
        arrays = {
            f"{group}.{name}": x for group, part in groups.items() for name, x in part.items()
        }
        if (size := sum(np.asarray(x).nbytes for x in arrays.values())) > 0.99 * _MAX_BYTES:
            raise ValueError(
                f"A saved {self.noun} may take {_MAX_BYTES >> 20} MiB, but this one needs "
                f"{size >> 20}. Make it smaller."
            )
        np.savez(buffer := io.BytesIO(), header=json.dumps(header), **arrays)
        return buffer.getvalue()

    def from_bytes(self, data: bytes, source: str, build: Callable[[Any, Groups], _T]) -> _T:
        """Returns what `build` makes of the header and the groups.

        `source` names the data in an error.
        """
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(x.file_size for x in archive.infolist()) > _MAX_BYTES or archive.testzip():
                    raise ValueError
            with np.load(io.BytesIO(data), allow_pickle=False) as stored:
                header, groups = json.loads(str(stored["header"])), {}  # type: ignore[var-annotated]
                if header["format"] != f"jaxnest-{self.noun}":
                    raise ValueError
                if header["version"] <= self.version:
                    for name in set(stored) - {"header"}:
                        group, _, part = name.partition(".")
                        groups.setdefault(group, {})[part] = stored[name]
                    return build(header, groups)
        except (*_FAULTS, RuntimeError):
            raise ValueError(
                f"{source} is damaged, or is not a saved jaxnest {self.noun}. {self.remedy}"
            ) from None
        raise ValueError(
            f"{source} has format version {header['version']}, which needs a newer jaxnest."
        )

    def load(self, path: str | os.PathLike[str], build: Callable[[Any, Groups], _T]) -> _T:
        """Reads a file as `from_bytes` reads bytes."""
        with open(path, "rb") as file:
            return self.from_bytes(file.read(_MAX_BYTES), f"The file {path}", build)


def save(path: str | os.PathLike[str], data: bytes, argument: str = "path") -> None:
    """Replaces the file."""
    if not (path := pathlib.Path(path)).parent.is_dir() or path.is_dir():
        raise ValueError(f"{argument} must name a file in a folder that exists, got {path}.")
    write_whole(path, data)


def in_order(group: Mapping[str, Any]) -> list[Any]:
    """Returns the arrays of a group whose names are 0, 1, 2 and so on."""
    return [group[str(index)] for index in range(len(group))]
