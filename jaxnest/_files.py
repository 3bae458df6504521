"""Writing the files that users keep."""

import contextlib
import os
import pathlib
import tempfile


def write_whole(path: pathlib.Path, data: bytes) -> None:
    """Replaces the file in one step, so that a kill leaves the old contents or the new."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name}.", suffix=".tmp")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)
