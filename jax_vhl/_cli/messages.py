"""What every command says around its table: how the file was read, notes, and the verdict."""

from collections.abc import Iterable, Sequence
from typing import Any

from .._core.outcomes import Outcome, explanation
from .._core.text import printable


def verdict_fields(outcome: Outcome, of_sources: Sequence[Outcome], caller: str) -> dict[str, Any]:
    """The verdict as fields of a JSON object. The arguments are those of `explanation`."""
    message = explanation(outcome, of_sources, caller)
    return {"ok": outcome.ok, "result": outcome.name, "message": message}


def preamble(reading: str, notes: Iterable[str]) -> list[str]:
    """The lines that say how the file was read, and what was assumed."""
    lines = [f"Read as: {reading}"] if reading else []
    lines += [f"Note: {note}" for note in notes]
    return [printable(line) for line in lines]


def listed(items: Sequence[object], most: int = 10) -> str:
    """The first `most` items with commas between them, and dots if there are more."""
    text = ", ".join(map(str, items[:most]))
    return printable(f"{text}, ..." if len(items) > most else text)
