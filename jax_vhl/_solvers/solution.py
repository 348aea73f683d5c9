"""What a solver returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.display import Printable, Report, batch_report
from .._core.exporting import exportable
from .._core.results import Result, is_ok


@exportable
class History(eqx.Module):
    """One entry an iterate, the start first. Entries after the last step are NaN.

    Attributes:
        value: the objective f divided by σ₁² of the start. It is known only to about eps.
        residual: ‖y − A(X)‖/‖y‖.
        step_size: the size of the step that led to the iterate, which is 0 for the start.
        error: the relative error of X, or None if no truth was given.
    """

    value: Float[Array, " iterates"]
    residual: Float[Array, " iterates"]
    step_size: Float[Array, " iterates"]
    error: Float[Array, " iterates"] | None


@exportable
class Solution(Printable):
    """A solver's answer, in the units of y and B. On unusable input X and M are zero.

    `ok` says that the iteration reached a solution of its optimisation problem. Whether the data
    determine that solution is for `recover` to judge.

    Attributes:
        X: the estimate of the data matrix, of shape (s, n), or (s, n_a, n_b) in 2-D.
        M: the factors of its lift, stacked as [L; R].
        steps: the number of steps that were taken.
        residual: ‖y − A(X)‖/‖y‖, over the observed samples.
        result: why the solver stopped.
        history: the record of each step if the solver was asked for one, or else None.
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

    def _report(self) -> Report:
        if np.ndim(self.residual):
            return batch_report("Solution", self.result, steps=self.steps, residual=self.residual)
        columns: dict[str, list[str] | list[int]] = {
            "X": [" x ".join(map(str, self.X.shape))],
            "rank": [self.M.shape[1]],
            "steps": [int(self.steps)],
            "residual": [f"{float(self.residual):.3g}"],
        }
        return Report("Solution", "", columns, self.result, caller="solver")
