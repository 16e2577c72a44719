"""Where compiled kernels are kept between runs."""

import functools
import hashlib
import logging
import os
import platform
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching

log = logging.getLogger(__name__)


@functools.cache
def folder() -> Path:
    """One folder for each version of the kernels.

    Numba notices a change only in the file that defines a function, and not in what it calls, so
    the name covers every file. Nothing is written to the install, which may be read-only.
    """
    digest = hashlib.sha256(f"{numba.__version__} {platform.python_version()}".encode())
    digest.update(str(numba.config.BOUNDSCHECK).encode())  # type: ignore[attr-defined]
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("KALMAND_CACHE") or platformdirs.user_cache_dir("kalmand", appauthor=False)
    return Path(root) / digest.hexdigest()[:16]


def writable() -> bool:
    try:
        folder().mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder(), os.W_OK)


class _Locator(caching._CacheLocator):
    def __init__(self, source: Path) -> None:
        self._source = source

    def get_cache_path(self) -> str:
        return str(folder())

    def get_source_stamp(self) -> str:
        return hashlib.sha256(self._source.read_bytes()).hexdigest()

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(Path(py_file))


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]


@functools.cache
def _warn_unwritable(reason: str | None) -> None:
    log.warning(
        "Cannot keep compiled kernels in %s (%s), so each start compiles them again. "
        "Set KALMAND_CACHE to a writable folder.",
        folder(),
        reason,
    )


class KernelCache(caching.FunctionCache):
    """Unlike Numba's own cache, this one can be read where it cannot be written."""

    _impl_class = _Implementation

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except OSError:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]
        except OSError as error:
            _warn_unwritable(error.strerror)
