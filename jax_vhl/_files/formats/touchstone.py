"""One scattering parameter of a Touchstone file, version 1 or 2, by the specification.

scikit-rf misreads version 1's Y, H and G and version 2's triangles, so it only checks this reader,
in the tests.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..contents import Contents
from ..limits import check_entries
from ..tables.headers import Column

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_FORMS = {"ri": "real and imaginary", "ma": "magnitude and degrees", "db": "dB and degrees"}
# For each port, 1 if the parameter takes its current as given, and −1 if its voltage.
_GIVEN = {"s": (), "z": (1,), "y": (-1,), "h": (1, -1), "g": (-1, 1)}
_NOISE_COLUMNS = 5
# The reference resistance of a single-ended, a differential and a common mode, over its port's.
_REFERENCE = {"s": 1.0, "d": 2.0, "c": 0.5}
SUFFIX = re.compile(r"\.(?:[syzhg](\d+)p|ts)", re.IGNORECASE)


class _Options(NamedTuple):
    unit: str = "ghz"
    kind: str = "s"
    form: str = "ma"
    resistance: tuple[float, ...] = (50.0,)


def _options(line: str) -> _Options | None:
    """The fields are optional, and in any order. None if it is no option line."""
    match = re.search(r"\br((?:\s+[\d.,e+-]+(?=\s|$))+)", line := line.lower())
    try:
        found = (
            {"resistance": tuple(map(float, match[1].replace(",", ".").split()))} if match else {}
        )
    except ValueError:
        return None
    for word in (line.replace(match[0], " ") if match else line).lstrip("# \t").split():
        field = "unit" if word in _UNITS else "kind" if word in _GIVEN else "form"
        if field in found or field == "form" and word not in _FORMS:
            return None
        found[field] = word  # type: ignore[assignment]
    return _Options(**found)  # type: ignore[arg-type]


def is_touchstone(path: Path, text: str) -> bool:
    """By its first line that is no comment; by its suffix if that line could be anything."""
    lines = (line.partition("!")[0].strip() for line in text[:100_000].split("\n"))
    first, has_suffix = next(filter(None, lines), ""), bool(SUFFIX.fullmatch(path.suffix))
    if first.lower().startswith("[version]"):
        return True
    if not first.startswith("#"):
        return has_suffix and not re.search(r"[;,].*[a-df-z]{2}|[a-df-z]{2}.*[;,]", first, re.I)
    words = first[1:].lower().split()
    is_sure = len(words) > 2 or bool({"ri", "ma"} & set(words))
    return has_suffix or is_sure and _options(first) is not None


class _Parts(NamedTuple):
    options: _Options
    keywords: dict[str, str]
    rows: list[list[str]]
    lines: list[int]


def _parts(text: str, path: Path) -> _Parts:
    options, keywords, rows, numbers, section = None, {}, [], [], "network data"
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("!")[0].strip()
        if match := re.match(r"\[([^\]]*)\](.*)", line) if line.startswith("[") else None:
            name = " ".join(match[1].lower().split())
            if section != "begin information" or name == "end information":
                section, keywords[name] = name, match[2].strip()
        elif not line or section in ("begin information", "noise data", "end"):
            continue
        elif line.startswith("#"):
            options = options or _options(line)  # Only the first counts.
            if options is None:
                raise ValueError(f"{path}, line {number}: cannot read the options {line[:60]!r}.")
        elif section in ("reference", "mixed-mode order") and "network data" in text.lower():
            keywords[section] += " " + line
        else:
            is_listed = re.search(r",\s|,\S*[,.]|\.\S*,", line)
            rows.append(line.replace(",", " " if is_listed else ".").split())
            numbers.append(number)
    return _Parts(options or _Options(), keywords, rows, numbers)


def _values(parts: _Parts, path: Path) -> np.ndarray:
    try:
        return np.array([float(word) for row in parts.rows for word in row])
    except ValueError:
        for row, number in zip(parts.rows, parts.lines, strict=True):
            for word in row:
                if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan|-?inf", word):
                    raise ValueError(
                        f"{path}, line {number}: {word[:40]!r} is not a number."
                    ) from None
        raise


def _ports(parts: _Parts, path: Path, notes: list[str]) -> int:
    """As declared. Version 1 declares them by the suffix, which the rows may contradict."""
    if declared := parts.keywords.get("number of ports"):
        if not re.fullmatch(r"0*[1-9][0-9]{0,8}", declared):
            raise ValueError(f"{path}: [Number of Ports] is {declared[:20]!r}.")
        return int(declared)
    suffix = SUFFIX.fullmatch(path.suffix)
    named = int(suffix[1]) if suffix and suffix[1] else 0
    # Only the line that begins with a frequency holds an odd count of numbers.
    lengths = [len(row) for row in parts.rows]
    second = next((k for k in range(1, len(lengths)) if lengths[k] % 2), len(lengths))
    ports = round(((sum(lengths[:second]) - 1) / 2) ** 0.5)
    if ports and 1 + 2 * ports**2 == sum(lengths[:second]):
        firsts = _values(
            parts._replace(rows=[row[:1] * (len(row) % 2) for row in parts.rows]), path
        )
        if named in (0, ports) or (np.diff(firsts[:8]) >= 0).all():
            if named not in (0, ports):
                notes.append(f"The rows are those of {ports} port(s), whatever {path.suffix} says.")
            return ports
    if not named:
        raise ValueError(f"{path}: its rows fit no number of ports. Give it a suffix such as .s2p.")
    return named


def _without_noise(parts: _Parts) -> _Parts:
    """In version 1, a two-port's noise parameters follow its rows with no keyword."""
    end = len(parts.rows)
    while end and len(parts.rows[end - 1]) == _NOISE_COLUMNS:
        end -= 1
    return parts._replace(rows=parts.rows[:end], lines=parts.lines[:end]) if end else parts


def _matrices(parts: _Parts, table: np.ndarray, ports: int) -> np.ndarray:
    first, second = table[:, 1::2], table[:, 2::2]
    if parts.options.form == "ri":
        entries = first + 1j * second
    else:
        size = 10 ** (first / 20) if parts.options.form == "db" else first
        entries = size * np.exp(1j * np.deg2rad(second))
    layout = parts.keywords.get("matrix format", "full").lower()
    if layout == "full":
        matrices = entries.reshape(-1, ports, ports)
        by_column = ports == 2 and parts.keywords.get("two-port data order") != "12_21"
        return matrices.swapaxes(1, 2) if by_column else matrices
    rows, columns = (np.tril_indices if layout == "lower" else np.triu_indices)(ports)
    matrices = np.zeros((len(table), ports, ports), complex)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def _scattering(parts: _Parts, P: np.ndarray, path: Path) -> np.ndarray:
    """Version 1 stores Y, Z, H and G normalised to the reference resistance; version 2 does not."""
    kind, ports = parts.options.kind, P.shape[1]
    if kind in "hg" and ports != 2:
        raise ValueError(f"{path}: {kind.upper()} parameters need 2 ports, not {ports}.")
    sign, identity = np.resize(_GIVEN[kind], ports), np.eye(ports)
    try:
        if parts.keywords.get("version", "1").startswith("2"):
            given = parts.keywords.get("reference", "").replace(",", ".").split()
            resistance = np.resize(np.array(given or parts.options.resistance, float), ports)
            if modes := _modes(parts, ports, path):
                resistance = np.array(
                    [resistance[own[0]] * _REFERENCE[mode] for mode, own in modes]
                )
            root = resistance ** (-sign / 2)
            P = root[:, None] * P * root
        return sign[:, None] * np.linalg.solve(P + identity, P - identity)
    except ValueError as error:
        raise ValueError(f"{path}: its {kind.upper()} parameters give no S: {error}.") from None


def _modes(parts: _Parts, ports: int, path: Path) -> list[tuple[str, tuple[int, ...]]]:
    """Each row's mode and its ports, counted from 0; nothing unless the file is mixed-mode."""
    text = parts.keywords.get("mixed-mode order", "").lower()
    found = re.findall(r"([sdc])(\d{1,6})(?:\s*,\s*(\d{1,6}))?", text)
    modes = [(mode, tuple(int(port) - 1 for port in own if port)) for mode, *own in found]
    for kinds in ("sd", "sc") if text else ():
        listed = sorted(port for mode, own in modes if mode in kinds for port in own)
        if listed != list(range(ports)) or any(
            len(own) != 1 + (mode != "s") for mode, own in modes
        ):
            raise ValueError(
                f"{path}: [Mixed-Mode Order] must name each port once, or in one pair of D and C."
            )
    return modes


def _mixed_mode(
    S: np.ndarray, modes: list[tuple[str, tuple[int, ...]]], name: str, path: Path
) -> np.ndarray:
    """SDD21 and its like count the pairs. A plain S21 is between single-ended ports."""
    if match := re.fullmatch(r"S([DCS])([DCS])(.*)", name):
        pairs = sorted({tuple(sorted(own)) for _, own in modes})
        rows = {(mode, tuple(sorted(own))): k for k, (mode, own) in enumerate(modes)}
        chosen = zip(match.groups(), _port_pair(f"S{match[3]}", len(pairs), path), strict=False)
        row, column = (rows.get((mode.lower(), pairs[k])) for mode, k in chosen)
        if row is None or column is None:
            raise ValueError(f"{path} has no such modes as {name} asks for.")
        return S[:, row, column]
    weights = np.zeros(S.shape[1:])
    for row, (mode, own) in enumerate(modes):
        weights[row, list(own)] = (
            np.array([1, -1 if mode == "d" else 1])[: len(own)] / len(own) ** 0.5
        )
    row, column = _port_pair(name, len(weights), path)
    return weights[:, row] @ S @ weights[:, column]


def _port_pair(name: str, ports: int, path: Path) -> list[int]:
    match = re.fullmatch(r"s(\d)(\d)|s(\d+)[,_](\d+)", name.lower())
    pair = [int(port) - 1 for port in match.groups() if port] if match else [-1]
    if not all(0 <= port < ports for port in pair):
        raise ValueError(
            f"{path} has {ports} port(s), so --parameter must be from S11 to "
            f"S{ports}{',' * (ports > 9)}{ports}, not {name!r}."
        )
    return pair


def read_touchstone(path: Path, text: str, parameter: str | None) -> Contents:
    parts = _parts(text, path)
    notes: list[str] = []
    if not parts.rows:
        raise ValueError(f"{path} holds no samples.")
    ports = _ports(parts, path, notes)
    check_entries((ports, ports, 1000), f"A network of {ports} ports")
    layout = parts.keywords.get("matrix format", "full").lower()
    if layout not in ("full", "lower", "upper"):
        raise ValueError(f"{path}: [Matrix Format] must be Full, Lower or Upper.")
    parts = _without_noise(parts) if ports == 2 and "version" not in parts.keywords else parts
    values = _values(parts, path)
    width = 1 + (2 * ports**2 if layout == "full" else ports * (ports + 1))
    if len(values) % width:
        raise ValueError(
            f"{path} is damaged: {ports} port(s) need {width} numbers for each frequency, and "
            f"{len(values) % width} are left over at line {parts.lines[-1]}."
        )
    table = values.reshape(-1, width)
    if (falls := np.diff(table[:, 0]) < 0).any() and ports == 2 and not falls.all():
        raise ValueError(
            f"{path}: the frequency falls after row {falls.argmax() + 1}. "
            f"In Touchstone it must rise."
        )
    declared = parts.keywords.get("number of frequencies", str(len(table)))
    if declared != str(len(table)):
        notes.append(f"The file declares {declared[:20]} frequencies, but holds {len(table)}.")
    with np.errstate(all="ignore"):
        S = _matrices(parts, table, ports)
        S = S if parts.options.kind == "s" else _scattering(parts, S, path)
    modes = _modes(parts, ports, path)
    first = "SDD11" if any(mode == "d" and 0 in own for mode, own in modes) else "S11"
    name = (parameter or first).upper()
    y = (
        _mixed_mode(S, modes, name, path)
        if modes
        else S.T[tuple(_port_pair(name, ports, path)[::-1])]
    )
    notes += [f"{first} was read; --parameter chooses another."] * (not parameter and ports > 1)
    if modes and not name[1].isalpha():
        notes.append(
            f"The file is mixed-mode, and {name} was converted to single-ended ports. SDD21 names "
            "a mode."
        )
    kind, form = parts.options.kind.upper(), _FORMS[parts.options.form]
    return Contents(
        y,
        axis=table[:, 0] * _UNITS[parts.options.unit],
        axis_column=Column("frequency", "frequency", 1.0),
        notes=notes,
        form=f"Touchstone {name}, from {kind} parameters as {form}",
        may_have_nulls=False,
    )
