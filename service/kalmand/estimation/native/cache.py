"""Where compiled kernels are kept between runs.

A file is named by a digest of all that its code depends on, and appears whole or not at all. So any
number of processes and checkouts can share a folder, with no index and no lock.
"""

import contextlib
import functools
import hashlib
import logging
import os
import platform
import re
import uuid
from pathlib import Path

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core.registry import cpu_target

log = logging.getLogger(__name__)

_NUMBA_SETTINGS = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def _short_digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _source_digest(root: Path) -> str:
    sources = sorted(root.rglob("*.py"))
    return _short_digest(*((path.relative_to(root).as_posix(), path.read_bytes()) for path in sources))


# Read on import, because by the first compilation the files may no longer be the code that is running.
_DIALECT = _source_digest(Path(__file__).parent)


@functools.cache
def stamp() -> str:
    """A digest of all the source of `estimation`, to name what holds for just this version of it."""
    return _source_digest(Path(__file__).parents[1])


@functools.cache
def folder() -> Path:
    """One folder for each version of what all kernels depend on: the dialect, compiler and processor.

    Nothing is written to the install, which may be read-only.
    """
    python = platform.python_implementation(), platform.python_version()
    libraries = numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name) for name in _NUMBA_SETTINGS]
    processor = cpu_target.target_context.codegen().magic_tuple()
    root = os.environ.get("KALMAND_CACHE") or platformdirs.user_cache_dir("kalmand", appauthor=False)
    return Path(root) / _short_digest(_DIALECT, python, libraries, settings, processor)


def writable() -> bool:
    try:
        folder().mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder(), os.W_OK)


@functools.cache
def _warn_unwritable(where: Path, reason: str | None) -> None:
    log.warning(
        "Cannot keep compiled kernels in %s (%s), so each start compiles them again. "
        "Set KALMAND_CACHE to a writable folder.",
        where,
        reason,
    )


class KernelCache:
    """The file of one compiled function: a checksum, then the contents. It may be read-only."""

    def __init__(self, name: str, digest: str) -> None:
        label = re.sub(r"[^\w.]", "", name, flags=re.ASCII)[-60:]
        self._path = folder() / f"{label}-{digest}.kernel"

    def _checksum(self, contents: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + contents).digest()

    def load(self) -> bytes | None:
        """Nothing if the file is missing or damaged. LLVM would abort the process on damaged code."""
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        checksum, contents = stored[:_CHECKSUM_SIZE], stored[_CHECKSUM_SIZE:]
        return contents if checksum == self._checksum(contents) else None

    def save(self, contents: bytes) -> None:
        draft = self._path.with_name(f"{uuid.uuid4().hex}.draft")
        try:
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._checksum(contents) + contents)
            draft.replace(self._path)
        except OSError as error:
            _warn_unwritable(draft.parent, error.strerror)
            with contextlib.suppress(OSError):
                draft.unlink()
