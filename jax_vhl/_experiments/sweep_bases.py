"""The bases of a sweep: random kinds by name, and a caller's own arrays and families."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._core.checks import Shape, as_array, check_choice
from .._sources.models.family import Family
from .identity import details
from .simulate import RANDOM_BASES


@dataclasses.dataclass(frozen=True, eq=False)
class OwnBasis:
    """An array or a family. It is hashed by identity, so that it can select a program."""

    value: Array | Family

    def check_fits(self, n: Shape, s: int) -> None:
        wanted = n if isinstance(self.value, Family) else (*n, s)
        if self.value.shape != wanted:
            raise ValueError(
                f"basis must have shape {wanted} for this n and s, not {self.value.shape}. "
                "Give the n and s of the basis."
            )

    def details(self) -> dict[str, str]:
        """What must stay the same for a file to be resumed."""
        if not isinstance(self.value, Family):
            return {"entries": details(self.value)["solver"]}
        family = self.value
        member = np.asarray(family.function((family.low + 2 * family.high) / 3)).ravel()
        # The weights make the sum depend on the order of the entries.
        moment = np.abs(member + 1) @ np.linspace(1, 2, len(member))
        return details(family) | {"checksum of a member": f"{moment:.5g}"}


def _is_own(basis: Any) -> bool:
    if isinstance(basis, np.ndarray):
        return basis.dtype.kind not in "UO"
    return isinstance(basis, Family | jax.Array)


def _checked(basis: Any) -> str | OwnBasis:
    if isinstance(basis, Family):
        return OwnBasis(basis)
    if _is_own(basis):
        return OwnBasis(as_array(basis, "basis"))
    check_choice(str(basis), "basis", RANDOM_BASES)
    return str(basis)


def bases_by_name(basis: Any) -> dict[str, str | OwnBasis]:
    """Each basis under the name that the table gives it."""
    if isinstance(basis, Mapping):
        return {name: _checked(each) for name, each in basis.items()}
    is_single = _is_own(basis) or isinstance(basis, str) or not isinstance(basis, Iterable)
    named: dict[str, str | OwnBasis] = {}
    for each in map(_checked, [basis] if is_single else basis):
        if isinstance(each, str):
            named[each] = each
            continue
        name = "family" if isinstance(each.value, Family) else "array"
        if name in named:
            raise ValueError("Two bases have the same name. Pass a dict from names to bases.")
        named[name] = each
    return named


def is_family(basis: str | OwnBasis) -> bool:
    return isinstance(basis, OwnBasis) and isinstance(basis.value, Family)
