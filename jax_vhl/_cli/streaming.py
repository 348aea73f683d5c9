"""The outputs of a command that works through a file in parts: traces, or frames.

Each part's rows go to the table of --out and to the JSON of --json as soon as it is finished, so
that memory does not grow with the file.
"""

import abc
import argparse
import json
from collections.abc import Iterable, Sequence
from typing import Any

from .._core.text import csv_bytes
from .._files.resumable import Resumable

Part = dict[str, Any]
"""What one trace or frame leaves in the journal. It must be plain JSON."""

# These arguments do not change the table's rows, so a run may resume with others.
_NOT_SETTINGS = ("out", "plot", "render", "json", "quiet", "resume", "run", "cache")


def resumable_table(arguments: argparse.Namespace, **inputs: Any) -> Resumable:
    """The table of --out. A run goes on only from one with the same inputs and settings."""
    asked = {name: value for name, value in vars(arguments).items() if name not in _NOT_SETTINGS}
    return Resumable(arguments.out, asked | inputs, arguments.resume)


class StreamedOutputs(abc.ABC):
    """Takes finished parts to the journal, the table and the JSON. A command supplies `add`.

    The JSON is one object, whose list of "sources" is printed piece by piece.

    Attributes:
        total: the number of rows so far.
    """

    def __init__(self, arguments: argparse.Namespace, table: Resumable) -> None:
        self.arguments = arguments
        self.table = table
        self.total = 0
        self._has_begun = False

    @abc.abstractmethod
    def add(self, part: Part) -> None:
        """Turn a part into rows for `write`, and keep what the summary will need of it."""

    def replay(self) -> None:
        """Add the parts that an interrupted run had finished."""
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
