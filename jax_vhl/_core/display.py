"""Answers as tables, in a terminal and in a notebook."""

import collections
import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .outcomes import OK_NAMES, trusted_column, verdict_line
from .results import Result, outcome_of, outcomes_of, result_name
from .tables import Columns, aligned, shortened
from .tables import with_error as with_error
from .tracers import is_traced


def verdict_column(results: Result | None) -> dict[str, list[str]]:
    """The column "trusted" for a row of results, or no column for None."""
    return {} if results is None else trusted_column(outcomes_of(results))


def verdict_in_words(result: Result, results: Result | None, caller: str) -> str:
    """`verdict_line`, for an answer's result and those of its sources."""
    return verdict_line(outcome_of(result), outcomes_of(results), caller)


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
