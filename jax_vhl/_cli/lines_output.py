"""The tables and the JSON that jax-vhl lines prints."""

from typing import Any

import numpy as np

from .._applications.lines.analysis import LineAnalysis
from .._applications.lines.multiplets import Multiplet
from .._applications.report.signals import least_sizeable_area, significant_multiplets
from .._applications.report.text import WIDEST_PROTON_SPECTRUM
from .._core.outcomes import verdict_line
from .._core.tables import aligned, with_error
from .._files.measurement import Measurement
from .._files.saved import to_json


def shown_multiplets(found: LineAnalysis, data: Measurement) -> list[Multiplet]:
    """The multiplets that the table lists."""
    clear = significant_multiplets(found)
    # With other nuclei than protons, size does not tell a compound from an impurity.
    if data.carrier and 1e6 / found.spacing > WIDEST_PROTON_SPECTRUM * abs(data.carrier):
        return clear
    least = least_sizeable_area([each.area for each in clear])
    return [each for each in clear if abs(each.area) >= least]


def as_json(
    data: Measurement, found: LineAnalysis, regions: list[tuple[float, float]], unit: float
) -> dict[str, Any]:
    def ppm(hertz: Any) -> Any:
        return data.ppm(hertz) if data.carrier else np.nan * hertz

    columns = {
        "location": found.frequency,
        "location_std": found.frequency_std,
        "ppm": ppm(found.frequency),
        "ppm_std": found.frequency_std * 1e6 / abs(data.carrier or np.nan),
        "width": found.width,
        "width_std": found.width_std,
        "area": found.area / unit,
        "area_std": found.area_std / abs(unit),
        "trusted": found.trusted,
        "result": [each.name for each in found.outcomes],
    }
    rows = zip(*map(to_json, columns.values()), strict=True)
    order = -1 if (data.carrier or 1) < 0 else 1
    return {
        "residual": found.residual,
        "noise_std": found.noise_std,
        "phase": found.phase,
        "delay": found.delay,
        "location_unit": "Hz",
        "sources": [dict(zip(columns, row, strict=True)) for row in rows][::order],
        "multiplets": [
            {
                "location": each.frequency,
                "ppm": to_json(ppm(each.frequency)),
                "area": each.area / unit,
                "area_std": each.area_std / abs(unit),
                "pattern": each.pattern,
                "couplings": each.couplings,
                "low": each.low,
                "high": each.high,
            }
            for each in found.multiplets[::order]
        ],
        "integrals": [
            {"value": value / unit, "std": error / abs(unit)}
            for value, error in (found.integral(*region) for region in regions)
        ],
    }


def as_text(
    data: Measurement,
    found: LineAnalysis,
    regions: list[tuple[float, float]],
    unit: float,
    label: str,
) -> list[str]:
    def place(hertz: float) -> str:
        return f"{data.ppm(hertz):.3f}" if data.carrier else f"{hertz:.2f}"

    axis = "shift (ppm)" if data.carrier else "frequency (Hz)"
    shown = shown_multiplets(found, data)[:: -1 if (data.carrier or 1) < 0 else 1]
    table = {
        axis: [place(each.frequency) for each in shown],
        label: [with_error(each.area / unit, each.area_std / abs(unit)) for each in shown],
        "pattern": [each.pattern for each in shown],
        "J (Hz)": [", ".join(f"{J:.1f}" for J in each.couplings) for each in shown],
    }
    parts = [aligned(table) if shown else "No multiplet stands out of the noise.", ""]
    if regions:
        integrals = (found.integral(*region) for region in regions)
        table = {
            axis: [" to ".join(map(place, region)) for region in regions],
            label: [with_error(value / unit, error / abs(unit)) for value, error in integrals],
        }
        parts += [aligned(table), ""]
    hidden = len(found.multiplets) - len(shown)
    summary = (
        f"{len(found.area)} lines fit the decay, with a residual of {found.residual:.2%}. "
        "± is one standard error."
    )
    if hidden:
        summary += f" {hidden} weak multiplets are left to --json and --out."
    return [*parts, summary, verdict_line(found.outcome, found.outcomes, "lines")]
