"""The scale that makes the integrals whole numbers of protons, and when one may be rounded."""

import numpy as np

from .signals import Signal

# The prior probability that a multiplet has 1, 2 or 3 protons. Chosen by judgement, from the
# make-up of organic compounds.
MULTIPLET_PRIOR = (0.40, 0.30, 0.18)
# The same for a sharp singlet, which is most often a methyl group. Chosen by judgement.
SINGLET_PRIOR = (0.33, 0.12, 0.43)
# The rest of the probability falls with the square of the count, up to this. Chosen by judgement.
MOST_PROTONS = 100
# Several equal methyl groups, as in a tert-butyl, make a multiple of 3 this much more probable than
# its neighbours. Chosen by judgement.
METHYL_FACTOR = 3.0
# The usual relative error of an integral, from relaxation and overlap. It is the scale of a Cauchy
# distribution. Chosen by judgement, from the measured errors in docs/comparison.md.
INTEGRAL_ERROR = 0.04
# The same for a broad line, which may be in exchange with water. Chosen by judgement.
BROAD_INTEGRAL_ERROR = 0.2
# The probability that a signal is an impurity's, per unit of the logarithm of its size, for small
# sizes. Chosen by judgement.
IMPURITY_DENSITY = 0.3
# That density falls by a factor of e for each such number of protons. Chosen by judgement.
IMPURITY_PROTONS = 0.12
# The trial scales differ by this fraction. Derived: it is far below `INTEGRAL_ERROR`.
SCALE_STEP = 0.004

# An integral is rounded if it is within this number of protons of a whole number, plus
# `ROUNDING_PER_PROTON` for each proton. Chosen by judgement.
ROUNDING_MARGIN = 0.1
# The part of that margin which grows with the count. Chosen by judgement, as a routine error.
ROUNDING_PER_PROTON = 0.05
# The margin's bound, in protons. The next whole number is then over twice as far. Chosen by
# judgement.
LARGEST_ROUNDING = 0.3
# Overlapping multiplets of more protons than this are not rounded. Derived: the usual error is then
# half a proton. A named pattern of that size is one kind of proton, and is rounded.
MOST_ROUNDED_OVERLAP = 0.5 / INTEGRAL_ERROR


def proposed_unit(signals: list[Signal]) -> float:
    """The most probable area of one proton, if each signal is whole protons or an impurity.

    Half of any scale that makes the integrals whole does so too. The priors prefer small counts.
    """
    log_areas = np.log([abs(each.area) for each in signals])
    largest = log_areas.max()
    log_units = largest - np.arange(0, np.log(MOST_PROTONS), SCALE_STEP)
    log_counts = np.log(np.arange(1, MOST_PROTONS + 1))

    log_posterior = np.zeros(len(log_units))
    for signal, log_area in zip(signals, log_areas, strict=True):
        log_protons = log_area - log_units
        usual_error = BROAD_INTEGRAL_ERROR if signal.is_broad else INTEGRAL_ERROR
        error = np.hypot(usual_error, signal.area_std / signal.area)
        cauchy = error / np.pi / (error**2 + (log_protons[:, None] - log_counts) ** 2)
        as_impurity = IMPURITY_DENSITY * np.exp(-np.exp(log_protons) / IMPURITY_PROTONS)
        log_posterior += np.log(cauchy @ _count_prior(signal) + as_impurity)
    return float(np.exp(log_units[log_posterior.argmax()]))


def _count_prior(signal: Signal) -> np.ndarray:
    """The probability of each number of protons, from 1 up."""
    is_sharp_singlet = signal.pattern == "s" and not signal.is_broad
    few = SINGLET_PRIOR if is_sharp_singlet else MULTIPLET_PRIOR
    counts = np.arange(len(few) + 1, MOST_PROTONS + 1)
    many = np.where(counts % 3 == 0, METHYL_FACTOR, 1.0) / counts**2
    return np.r_[few, (1 - sum(few)) * many / many.sum()]


def whole_count(signal: Signal, unit: float) -> int | None:
    """The whole number of nuclei that a signal's integral supports, or None."""
    measured = abs(signal.area / unit)
    if signal.pattern == "m" and measured > MOST_ROUNDED_OVERLAP:
        return None
    count = round(measured)
    margin = ROUNDING_PER_PROTON * count
    # A broad line of several protons often holds water too, so it gets the smaller margin.
    if count == 1 or not signal.is_broad:
        margin += ROUNDING_MARGIN
    margin = min(margin, LARGEST_ROUNDING)
    is_precise = signal.area_std / abs(unit) <= LARGEST_ROUNDING
    return count if count and is_precise and abs(measured - count) <= margin else None


def mostly_whole(signals: list[Signal], unit: float) -> bool:
    """Whether half the integrals at least are whole. If not, those few may be so by chance."""
    whole = sum(whole_count(each, unit) is not None for each in signals)
    return 2 * whole >= len(signals)
