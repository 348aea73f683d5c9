"""Where each deuterated solvent, and the water in it, appears in ¹H and ¹³C spectra.

The shifts are those of Gottlieb, Kotlyar and Nudelman, J. Org. Chem. 62 (1997) 7512, and of Fulmer
et al., Organometallics 29 (2010) 2176. The couplings, and the last five solvents, are as the
suppliers' charts give them.
"""

import re
import unicodedata
from typing import NamedTuple


class SolventCarbon(NamedTuple):
    """A carbon's shift in ppm, the number of deuterons on it, and its coupling to them in Hz."""

    shift: float
    deuterons: int = 0
    coupling: float = 0.0


class Solvent(NamedTuple):
    """A deuterated solvent.

    Attributes:
        name: as a journal prints it.
        spellings: the other names that files give it, as `_plain` leaves them.
        protons: the shifts of its residual protons, in ppm.
        water: the shift of water in it, in ppm.
        carbons: its ¹³C signals.
        is_split: whether deuterium splits all its residual protons, so that none is a singlet.
    """

    name: str
    spellings: str
    protons: tuple[float, ...]
    water: float | None
    carbons: tuple[SolventCarbon, ...]
    is_split: bool = False


_C = SolventCarbon
SOLVENTS = (
    Solvent("CDCl3", "chloroform chcl3", (7.26,), 1.56, (_C(77.16, 1, 32.0),)),
    Solvent(
        "DMSO-d6", "dimethylsulfoxide dimethylsulphoxide cd32so cd3socd3",
        (2.50,), 3.33, (_C(39.52, 3, 21.0),), is_split=True,
    ),
    Solvent(
        "acetone-d6", "aceton cd32co cd3cocd3",
        (2.05,), 2.84, (_C(29.84, 3, 19.4), _C(206.26)), is_split=True,
    ),
    Solvent("CD3OD", "methanol meod meoh", (3.31,), 4.87, (_C(49.00, 3, 21.4),), is_split=True),
    Solvent(
        "CD3CN", "acetonitrile acn mecn",
        (1.94,), 2.13, (_C(1.32, 3, 21.0), _C(118.26)), is_split=True
    ),
    Solvent("D2O", "deuteriumoxide", (), 4.79, ()),
    Solvent("H2O/D2O", "d2oh2o", (), 4.79, ()),
    Solvent("C6D6", "benzene", (7.16,), 0.40, (_C(128.06, 1, 24.3),)),
    Solvent(
        "CD2Cl2", "dichloromethane methylenechloride dcm", (5.32,), 1.52, (_C(53.84, 2, 27.2),)
    ),
    Solvent(
        "THF-d8", "tetrahydrofuran", (3.58, 1.72), 2.46, (_C(67.21, 2, 22.2), _C(25.31, 2, 20.2))
    ),
    Solvent(
        "toluene-d8", "tol c7d8", (7.09, 7.01, 6.97, 2.08), 0.43,
        (_C(137.48), _C(128.87, 1, 23.5), _C(127.96, 1, 24.0), _C(125.13, 1, 24.0),
         _C(20.43, 3, 19.0)),
    ),
    Solvent(
        "pyridine-d5", "pyr c5d5n", (8.74, 7.58, 7.22), 4.96,
        (_C(150.35, 1, 27.5), _C(135.91, 1, 24.5), _C(123.87, 1, 25.0)),
    ),
    Solvent(
        "DMF-d7", "dimethylformamide nndimethylformamide", (8.03, 2.92, 2.75), 3.50,
        (_C(163.15, 1, 29.4), _C(34.89, 3, 21.0), _C(29.76, 3, 21.1)),
    ),
    Solvent(
        "CD3CO2D", "aceticacid acetic cd3cood",
        (11.65, 2.04), None, (_C(20.0, 3, 20.0), _C(178.99)),
    ),
    Solvent("dioxane-d8", "14dioxane", (3.53,), 2.40, (_C(66.66, 2, 21.9),)),
    Solvent("C2D2Cl4", "tetrachloroethane tce", (6.00,), 1.60, (_C(73.78, 1, 27.5),)),
)  # fmt: skip


def solvent_named(spelling: str) -> Solvent | None:
    """The solvent that a file means by this name, or None if it is not known."""
    for solvent in SOLVENTS:
        if _plain(spelling) in (_plain(solvent.name), *solvent.spellings.split()):
            return solvent
    return None


def _plain(name: str) -> str:
    """A name in lower case, without punctuation or a label such as "-d6" at either end."""
    name = unicodedata.normalize("NFKC", name).strip().lower()
    name = re.sub(r"^d\d[-_ ]|[-_ ]d\d?$|(?<=[a-z]{3})d\d$", "", name)
    return re.sub(r"[^a-z0-9]", "", name)
