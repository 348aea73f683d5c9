"""False-alarm rates and quantiles of noise, shared by `recover` and the applications."""

from typing import Any

# The probability that a record of white noise alone is found to hold a source. Chosen by
# judgement. benchmarks/counting.py (rates) measures the rate that `recover` attains.
FALSE_ALARM = 1e-3
# The threshold of tests on the noise itself, such as whether its level varies, in standard
# deviations of a normal variable. One test in 4,300 then exceeds it by chance. Chosen by judgement.
CLEARLY = 3.5
# No source is counted if it is this far below the strongest, in dB. Chosen by judgement, as about
# the range of a good 12-bit instrument.
DEFAULT_RANGE_DB = 60.0


def gamma_quantile(shape: Any, z: float) -> Any:
    """The approximate quantile of a gamma distribution of unit scale, at probability Φ(z).

    That is the distribution of the energy in `shape` samples of complex white noise of unit power.
    With k for the shape, the quantile is k·(1 − 1/(9k) + z/(3√k))³, or zero if that is negative.
    See Wilson and Hilferty (1931), "The distribution of chi-square".

    Args:
        shape: k, as a number or as an array of NumPy or JAX.
        z: the standard normal quantile of the probability that is wanted.
    """
    root = 1 - 1 / (9 * shape) + z / (3 * shape**0.5)
    # Multiplying by the mask clips at zero for numbers, NumPy arrays and traced arrays alike.
    return (root > 0) * root**3 * shape
