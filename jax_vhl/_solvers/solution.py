"""What a solver returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.results import Result, is_ok


class History(eqx.Module):
    """One entry an iterate, the start first. Entries after the last step are NaN.

    `value` is f divided by σ₁² of the start, and is known only to about eps.
    `error` is the relative error of X, or None if no truth was given.
    """

    value: Float[Array, " iterates"]
    residual: Float[Array, " iterates"]
    step_size: Float[Array, " iterates"]
    error: Float[Array, " iterates"] | None


class Solution(eqx.Module):
    """A solver's answer, in the units of y and B. On unusable input X and M are zero.

    `ok` says that the iteration reached a solution of its optimisation problem. Whether the data
    determine that solution is for `recover` to judge.
    """

    X: Complex[Array, "s *grid"]
    M: Complex[Array, "rows r"]
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    result: Result
    history: History | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        return is_ok(self.result)
