"""Saves and loads a run. `docs/formats.md` describes the format."""

import dataclasses
import hashlib
import json
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jaxnest._estimators.layers import Report
from jaxnest._files import refusal, write_whole
from jaxnest._results.summary import Summary

FORMAT, VERSION = "jaxnest-run", 4


class Progress(NamedTuple):
    """What a run has finished."""

    summary: Summary | None = None
    history: tuple[tuple[int, np.ndarray, np.ndarray], ...] = ()  # (n, mean, effective spread)

    @property
    def n(self) -> int:
        """The number of replicates."""
        return 0 if self.summary is None else int(self.summary.n)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A run, and what identifies it."""

    key: list[int]
    requested: dict[str, Any] | None  # the method that was passed to `run`
    method: dict[str, Any]  # the one in use, with every default filled in
    largest_chunk: int
    problem: dict[str, Any]
    progress: Progress
    # How many replicates come from format 1, where the keys of siblings had a word in common.
    unhashed: int = 0


def save(path: pathlib.Path, checkpoint: Checkpoint) -> None:
    """Replaces the file."""
    summary, history = checkpoint.progress
    state = vars(checkpoint) | {"progress": {"history": history, "summary": _fields(summary)}}
    body = json.dumps(state, default=lambda array: array.tolist())
    header = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _checksum(body)})
    write_whole(path, f"{header}\n{body}\n".encode("ascii"))


def load(path: pathlib.Path) -> Checkpoint | None:
    """Returns the checkpoint at `path`, or None if there is no file."""
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"checkpoint must name a file in a folder that exists, got {path}.")
    if not path.exists():
        return None
    try:
        first, body = path.read_text("ascii").splitlines()
        header = json.loads(first)
        name, version, checksum = header["format"], header["version"], header["sha256"]
    except (ValueError, KeyError, TypeError):
        raise refusal(path, "is damaged, or is not a jaxnest checkpoint") from None
    if name != FORMAT:
        raise refusal(path, "is not a jaxnest checkpoint")
    if version not in range(1, VERSION + 1):
        raise refusal(path, f"has format version {version}, which needs a newer jaxnest")
    if checksum != _checksum(body):
        raise refusal(path, "is damaged: its checksum does not match")
    state = json.loads(body)
    stored = state.pop("progress")
    history = tuple((n, np.array(mean), np.array(spread)) for n, mean, spread in stored["history"])
    progress = Progress(_summary(stored["summary"]), history)
    return Checkpoint(**{"unhashed": progress.n} | state, progress=progress)


def _checksum(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()


def _fields(summary: Summary | None) -> dict[str, Any] | None:
    if summary is None:
        return None
    return summary._asdict() | {"reports": [report._asdict() for report in summary.reports]}


def _summary(fields: dict[str, Any] | None) -> Summary | None:
    def arrays(record: dict[str, Any]) -> dict[str, Any]:
        return {name: None if x is None else np.array(x)[()] for name, x in record.items()}

    if fields is None:
        return None
    reports = [Report(**arrays(report)) for report in fields.pop("reports")]
    return Summary(**arrays(fields), reports=reports)
