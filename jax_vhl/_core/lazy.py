"""Exports that a package imports only when they are first used (PEP 562)."""

import importlib
import sys
from collections.abc import Mapping
from typing import Any


def load_export(package: str, homes: Mapping[str, str], name: str) -> Any:
    """Import one of a package's exports, and store it there so that later uses find it at once.

    Args:
        package: the package's full name.
        homes: for each export, the module that defines it, relative to the package. An export
            that is itself a submodule has that submodule as its home.
        name: the attribute that was asked for.
    """
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    home = importlib.import_module(homes[name], package)
    export = home if homes[name] == f".{name}" else getattr(home, name)
    setattr(sys.modules[package], name, export)
    return export
