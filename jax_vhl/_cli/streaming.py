"""The outputs of a command that works through a file in parts: traces, or frames.

Each part's rows go to the table of --out and to the JSON of --json as soon as it is finished, so
that memory does not grow with the file.
"""

import abc
import argparse
import collections
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from .._core.text import csv_bytes
from .._files import fingerprints
from .._files.resumable import Part, Resumable
from . import messages
from .options import FailedOutputs
from .progress import progress

__all__ = ["Part", "StreamedOutputs", "resumable_table", "skipped_notes"]

# The most reasons for skipping frames that get a note each. Chosen by judgement.
MOST_REASONS = 10
MIGRATED_NOTE = (
    "Note: the journal has format 1, which can check only parts of an input. If an input has "
    "changed since that run, start again without --resume."
)
# These arguments do not change the table's rows, so a run may resume with others.
_NOT_SETTINGS = ("out", "plot", "render", "json", "quiet", "resume", "run", "cache")


def resumable_table(
    arguments: argparse.Namespace,
    hash_input: Callable[[Path, fingerprints.ShowProgress], str] = fingerprints.of_frames,
    inputs: dict[str, Path] | None = None,
) -> Resumable:
    """The table of --out. A run goes on only from one with the same inputs and settings.

    Args:
        arguments: the command's. Each path among them is an input, unless it names an output.
        hash_input: gives the hash of an input's whole content.
        inputs: further paths, by the names of the arguments that hold them as text.
    """
    asked = {name: value for name, value in vars(arguments).items() if name not in _NOT_SETTINGS}
    asked |= inputs or {}
    hashes = {}
    for name, value in asked.items():
        if arguments.out and isinstance(value, Path):
            with progress(f"Taking the checksum of {value.name}") as show:
                hashes[name] = hash_input(value, show)
    return Resumable(arguments.out, asked, hashes, arguments.resume)


def skipped_notes(reasons: dict[int, str]) -> list[str]:
    """Notes that name the skipped frames, given the reason for each by its number."""
    by_reason = collections.defaultdict(list)
    for number, reason in reasons.items():
        by_reason[reason].append(number)
    groups = list(by_reason.items())
    if len(groups) > MOST_REASONS:
        others = sorted(number for _, numbers in groups[MOST_REASONS:] for number in numbers)
        groups[MOST_REASONS:] = [("--json gives the reason for each.", others)]
    return [
        f"{len(numbers)} frame(s) were skipped: {messages.listed(numbers)}. {reason}"
        for reason, numbers in groups
    ]


class StreamedOutputs(abc.ABC):
    """Takes finished parts to the journal, the table and the JSON. A command supplies `add`.

    The JSON is one object, whose list of "sources" is printed piece by piece.

    Attributes:
        total: the number of rows so far.
        pictures: holds back the error of a picture until the rows are safe.
    """

    def __init__(self, arguments: argparse.Namespace, table: Resumable) -> None:
        self.arguments = arguments
        self.table = table
        self.total = 0
        self.pictures = FailedOutputs()
        self._has_begun = False

    @abc.abstractmethod
    def add(self, part: Part) -> None:
        """Turn a part into rows for `write`, and keep what the summary will need of it."""

    def replay(self) -> None:
        """Add the parts that an interrupted run had finished."""
        if self.table.was_migrated:
            print(MIGRATED_NOTE, file=sys.stderr)
        for part in self.table.finished():
            self.add(part)

    def record(self, part: Part) -> None:
        """Add a part that has just been finished, and put it in the journal."""
        self.table.record(part)
        self.add(part)

    def write(
        self, headings: Sequence[str], rows: bytes, sources: Iterable[dict[str, Any]], count: int
    ) -> None:
        """Write one part's `count` rows: as CSV to the table, and as `sources` to the JSON."""
        if not self._has_begun:
            self._has_begun = True
            self.table.write(csv_bytes([headings]))
            if self.arguments.json:
                print('{"sources": [', end="")
        self.table.write(rows)
        if self.arguments.json and count:
            separator = ", " if self.total else ""
            print(separator + ", ".join(map(json.dumps, sources)), end="")
        self.total += count

    def end_json(self, summary: dict[str, Any]) -> None:
        """Close the list of sources, and end the object with the summary's fields."""
        print("], " + json.dumps(summary).removeprefix("{"))
