"""Turns whatever a library's parser raises into a message that names the cause."""

import contextlib
import gzip
import json
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..limits import Refusal

_DAMAGE = (
    EOFError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    json.JSONDecodeError,
)
# How NumPy, SciPy, HDF5, nibabel and tifffile say that data end early or contradict themselves.
_SAYS_DAMAGE = re.compile(
    r"truncat|corrupt|\bEOF\b|could not read bytes|failed to read|expected \d+ bytes|checksum|"
    r"did not (?:read|fully consume)",
    re.IGNORECASE,
)


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except (Refusal, PermissionError, FileNotFoundError, ImportError):
        raise
    except MemoryError:
        raise Refusal(f"{path} declares more data than there is memory for.") from None
    except Exception as error:
        if "imagecodecs" in str(error):
            raise Refusal(
                f'{path}: {error}. In a clone of jax_vhl, run: pip install ".[tiff]"'
            ) from error
        if isinstance(error, _DAMAGE) or _SAYS_DAMAGE.search(str(error)):
            raise Refusal(f"{path} is damaged or cut off: {error}") from error
        raise Refusal(
            f"{path} could not be read. Its parser raised {type(error).__name__}: {error}"
        ) from error
