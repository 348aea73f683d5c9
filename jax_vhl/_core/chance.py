"""What noise does by chance, for the core and the applications alike."""

from typing import Any

# White noise gives a source in one record of so many.
FALSE_ALARM = 1e-3
# Tests of the noise itself raise a false alarm at this many normal deviations: 1 in 4,300.
CLEARLY = 3.5
# No source is counted this far below the strongest: the range of a good 12-bit instrument.
DEFAULT_RANGE_DB = 60.0


def gamma_quantile(shape: Any, z: float) -> Any:
    """Wilson and Hilferty's quantile, at z normal deviations, of a sum of unit exponentials.

    The shape may be a number, or an array of NumPy or JAX.
    """
    root = 1 - 1 / (9 * shape) + z / (3 * shape**0.5)
    return (root > 0) * root**3 * shape
