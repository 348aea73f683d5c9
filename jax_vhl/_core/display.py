"""Answers as tables, in a terminal and in a notebook."""

import collections
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .compilation import is_traced
from .results import OK_NAMES, Result, names_of, result_message, result_name
from .text import printable

# A longer table shows its first and last rows.
MOST_ROWS = 20

Columns = Mapping[str, Sequence[Any]]


def aligned(columns: Columns) -> str:
    cells = [[printable(str(x)) for x in (name, *values)] for name, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("   ".join(row) for row in zip(*padded, strict=True))


def shortened(columns: Columns) -> Columns:
    half = MOST_ROWS // 2
    return {
        name: values if len(values) <= MOST_ROWS else [*values[:half], "...", *values[-half:]]
        for name, values in columns.items()
    }


def with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    if not math.isfinite(error):
        return f"{value:.6g} ± inf"
    if 0 < max(abs(value), error) < 1e-4 and error < 1e-7:
        power = math.floor(math.log10(max(abs(value), error)))
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    decimals = int(np.clip(1 - np.floor(np.log10(max(error, 1e-99))), 0, 9))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def verdict_column(results: Result | None) -> dict[str, list[str]]:
    if results is None:
        return {}
    return {"trusted": ["yes" if n in OK_NAMES else f"no: {n}" for n in result_name(results)]}


def doubts_in_words(results: Result | None) -> str:
    """How many sources are doubtful, as a sentence that follows another; or nothing."""
    names = names_of(results)
    doubtful = sum(name not in OK_NAMES for name in names)
    verb = "is" if doubtful == 1 else "are"
    return f" {doubtful} of {len(names)} {verb} doubtful." * bool(doubtful)


def verdict_in_words(result: Result, results: Result | None, caller: str) -> str:
    name, message = result_name(result), result_message(result, caller) + doubts_in_words(results)
    return f"Verdict: {'ok' if name in OK_NAMES else 'NOT ok'} ({name}). {message}"


class Report(NamedTuple):
    title: str
    counter: str  # the name of a first column that numbers the rows, if any
    columns: Columns
    result: Result | None
    remarks: Sequence[str] = ()
    results: Result | None = None  # of each row
    caller: str = ""  # whose advice the verdict gives

    def table(self) -> Columns:
        rows = len(next(iter(self.columns.values()), ()))
        numbers = {self.counter: range(1, rows + 1)} if self.counter else {}
        return shortened(numbers | dict(self.columns)) if rows else {}

    def footer(self) -> list[str]:
        return [
            *self.remarks,
            *(
                []
                if self.result is None
                else [verdict_in_words(self.result, self.results, self.caller)]
            ),
        ]

    def text(self) -> str:
        return "\n".join(filter(None, [self.title, aligned(self.table()), *self.footer()]))

    def html(self) -> str:
        def row(tag: str, cells: Any) -> str:
            return (
                "<tr>" + "".join(f"<{tag}>{html.escape(str(x))}</{tag}>" for x in cells) + "</tr>"
            )

        table = self.table()
        body = "".join(row("td", cells) for cells in zip(*table.values(), strict=True))
        return (
            f"<div><strong>{html.escape(self.title)}</strong>"
            + f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>" * bool(table)
            + "".join(f"<p>{html.escape(line)}</p>" for line in self.footer())
            + "</div>"
        )


def batch_report(kind: str, result: Result, **numbers: Any) -> Report:
    """How many trials had each result, with the median of some numbers among them."""
    names = np.asarray(result_name(result))
    counts = collections.Counter(names.ravel().tolist()).most_common()
    columns: dict[str, list[Any]] = {"result": [name for name, _ in counts]}
    columns["trials"] = [count for _, count in counts]
    for label, values in numbers.items():
        medians = (np.median(np.asarray(values)[names == name]) for name, _ in counts)
        columns[f"median {label}"] = [f"{median:.3g}" for median in medians]
    size, ok = " x ".join(map(str, names.shape)), np.isin(names, OK_NAMES).sum()
    return Report(f"{kind}: a batch of {size}, of which {ok} ok", "", columns, None)


class Printable(eqx.Module):
    """Prints its values. Under a trace, or with other leaves, it prints as any module does."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _shown(self) -> Report | None:
        if any(map(is_traced, jax.tree.leaves(self))):
            return None
        try:
            return jax.device_get(self)._report()
        except (TypeError, ValueError, IndexError, AttributeError):  # such as a tree of shapes
            return None

    def __str__(self) -> str:
        report = self._shown()
        return repr(self) if report is None else report.text()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        report = self._shown()
        return None if report is None else report.html()
