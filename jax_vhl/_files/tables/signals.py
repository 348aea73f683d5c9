"""Which of a table's columns make a signal, and in what form."""

import re
from typing import NamedTuple

import numpy as np

from .headers import Column, names_parameter, signal_name
from .plausible import angle_unit, could_be_parts, looks_polar

HOW = "Name the columns with --columns, such as frequency_ghz,real,imag or time_ms,value,skip."

Named = list[tuple[Column, np.ndarray]]


class Signal(NamedTuple):
    name: str
    values: np.ndarray
    form: str


def only(named: Named, *roles: str) -> tuple[Column, np.ndarray] | None:
    found = [pair for pair in named if pair[0].role in roles]
    if len(found) > 1:
        listed = ", ".join(repr(column.name) for column, _ in found)
        raise ValueError(f"More than one column could be the {roles[0]} one: {listed}. {HOW}")
    if found and np.iscomplexobj(found[0][1]):
        raise ValueError(f"The column {found[0][0].name!r} holds complex numbers. {HOW}")
    return found[0] if found else None


def complex_from(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = real.astype(complex)
    values.imag = imag
    return values


def _decibels(
    column: Column, size: np.ndarray, literal: bool, notes: list[str]
) -> tuple[np.ndarray, str]:
    """The gain in dB. Instruments also write a gain under the name of a loss."""
    if not column.is_loss:
        return size, "dB"
    positive, negative = (size > 0).sum(), (size < 0).sum()
    if literal or negative <= 0.1 * positive:
        return -size, "a loss in dB"
    if positive <= 0.1 * negative:
        notes.append(
            f"{column.name!r} is negative, so it was read as a gain. For a true negative loss, "
            f"name it loss_db with --columns."
        )
        return size, "dB"
    raise ValueError(
        f"{column.name!r} has both signs, so it could be a loss or a gain. Name it loss_db or "
        "gain_db with --columns."
    )


def _polar(
    magnitude: tuple[Column, np.ndarray],
    phase: tuple[Column, np.ndarray],
    literal: bool,
    notes: list[str],
) -> tuple[np.ndarray, str]:
    (size_column, size), (angle_column, angle) = magnitude, phase
    unit = angle_column.scale or angle_unit(angle)
    if unit is None:
        raise ValueError(
            f"The header does not say whether {angle_column.name!r} is in degrees or radians. "
            "Name it phase_deg or phase_rad with --columns."
        )
    unit_name, form = "radians" if unit == 1 else "degrees", "magnitude"
    if angle_column.scale is None:
        notes.append(f"{angle_column.name!r} names no unit; its values can only be {unit_name}.")
    if not size_column.decibels and (size < 0).any():
        raise ValueError(
            f"{size_column.name!r} has negative values. If they are decibels, name it "
            "magnitude_db with --columns."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        if size_column.decibels:
            size, form = _decibels(size_column, size, literal, notes)
            size = 10 ** (size / 20)
        values = complex_from(*(size * f(angle * unit) for f in (np.cos, np.sin)))
    return values, f"{size_column.name!r} as {form} and {angle_column.name!r} as {unit_name}"


def _signal(name: str, named: Named, literal: bool, notes: list[str]) -> Signal:
    if len(named) == 1 and named[0][0].role in ("value", "channel", "real", "amplitude"):
        column, values = named[0]
        kind = "complex" if np.iscomplexobj(values) else "real"
        return Signal(
            name, values, f"{repr(column.name) if column.name else 'one column'} as {kind} values"
        )
    real, imag = only(named, "real"), only(named, "imag")
    if real and imag:
        used, values = (real, imag), complex_from(real[1], imag[1])
        form = f"{real[0].name!r} and {imag[0].name!r} as real and imaginary parts"
    elif (phase := only(named, "phase")) and (size := only(named, "magnitude", "amplitude")):
        used, (values, form) = (size, phase), _polar(size, phase, literal, notes)
    elif len(named) == 2 and not any(c.name or np.iscomplexobj(v) for c, v in named):
        if looks_polar(named[0][1], named[1][1]):
            raise ValueError(
                "There is no header, and the last two columns look like a size and an angle, not "
                "like real and imaginary parts. Name the columns with --columns, such as "
                "frequency_hz,magnitude_db,phase_deg or frequency_hz,real,imag."
            )
        notes.append("With no header, two columns were read as real and imaginary parts.")
        values = complex_from(named[0][1], named[1][1])
        return Signal(name, values, "two nameless columns as real and imaginary parts")
    else:
        listed = ", ".join(repr(column.name) for column, _ in named if column.name)
        raise ValueError(
            f"Cannot form one complex signal from {len(named)} column(s) of samples"
            f"{listed and ': ' + listed}. {HOW}"
            + " If each is a signal, choose one with --parameter, or take all with --channels."
            * (len(named) > 1)
        )
    others = [column.name for column, _ in named if all(column is not u[0] for u in used)]
    if others:
        notes.append(f"These columns were ignored: {', '.join(map(repr, others))}.")
    return Signal(name, values, form)


def _grouped(named: Named, all_signals: bool, notes: list[str]) -> dict[str, Named]:
    """The columns of each signal, by what their names have besides a part and a unit."""
    roles = [column.role for column, _ in named]
    is_bare_pair = len(named) == 2 and not any(column.name for column, _ in named)
    if is_bare_pair and all_signals and not could_be_parts(named[0][1], named[1][1]):
        notes.append(
            "With no header, the last two columns were read as two signals, since they do not "
            "look like real and imaginary parts. --columns can say otherwise."
        )
        is_bare_pair = False
    if set(roles) <= {"value", "channel", "amplitude"} and all_signals and not is_bare_pair:
        names = [column.name or str(k) for k, (column, _) in enumerate(named)]
        names = [name if names.count(name) == 1 else f"{name} {k}" for k, name in enumerate(names)]
        return {name: [pair] for name, pair in zip(names, named, strict=True)}
    if max(map(roles.count, ("real", "imag", "phase", "magnitude"))) < 2:
        return {"": named}
    groups: dict[str, Named] = {}
    for pair in named:
        if pair[0].role != "value":
            groups.setdefault(signal_name(pair[0].name), []).append(pair)
        else:
            notes.append(f"The column {pair[0].name!r} was ignored.")
    return groups


def signals_in(
    named: Named, parameter: str | None, all_signals: bool, literal: bool, notes: list[str]
) -> list[Signal]:
    """`literal` says that the names are the user's, which the values do not overrule."""
    if parameter:
        chosen = [pair for pair in named if names_parameter(pair[0].name, parameter)]
        if not chosen:
            listed = ", ".join(repr(column.name) for column, _ in named if column.name)
            raise ValueError(
                f"--parameter {parameter} names none of the columns: {listed or 'no header'}."
            )
        # A table of one signal may name it in one column only.
        named = named if len(chosen) == 1 and chosen[0][0].role in ("real", "magnitude") else chosen
    groups = _grouped(named, all_signals, notes)
    if len(groups) > 1 and not all_signals:
        # A decay's own spectrum is often written beside it.
        plain = [name for name in groups if not re.search(r"fft|spec", name)]
        first = plain if len(plain) == 1 else [n for n in groups if names_parameter(n, "S11")]
        if len(first) != 1:
            raise ValueError(
                f"The table holds several signals: {', '.join(map(repr, groups))}. Choose one with "
                "--parameter or --columns, or take all with --channels."
            )
        others = ", ".join(repr(name) for name in groups if name != first[0])
        notes.append(f"{first[0]!r} was read, and not {others}; --parameter chooses another.")
        groups = {first[0]: groups[first[0]]}
    return [_signal(name, columns, literal, notes) for name, columns in groups.items()]
