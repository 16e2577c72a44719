"""A digest of all that a compiled function depends on, found by following the names in its bytecode.

Line numbers, comments and docstrings play no part. A stale kernel is far worse than a needless
compilation, so a value of a kind that is not listed here gives no digest at all.
"""

import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import builtin_registry

from kalmand.estimation.native.bytecode import instructions
from kalmand.estimation.native.matrix import MatrixType

KERNELS: set[Callable[..., Any]] = set()
"""The functions that Numba is known to compile from their own code."""

# The name of the cache's folder covers the versions of these, and the source of this package.
_LIBRARIES = {"builtins", "math", "cmath", "operator", "_operator", "numpy", "numba", "llvmlite"}
_BACK_DOORS = {"__import__", "eval", "exec", "globals", "open"}
"""What an intrinsic could read through these has no name in its bytecode."""

_PLAIN_TYPES = (types.Number, types.Boolean, types.NoneType, types.Array, MatrixType, ir.Type)
_CALLING_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR


class UntraceableError(Exception):
    """A function depends on something in which a change could go unnoticed."""


class _Node(NamedTuple):
    """A function or a struct by itself. The others that it uses are links, as they may lead back to it."""

    digest: str
    links: tuple[Any, ...]


_first_seen: dict[Any, _Node] = {}
_changed: set[Any] = set()


def digest(function: Callable[..., Any], *details: Any) -> str:
    """The digest of a function, of details such as its signature, and of all that they lead to."""
    nodes = _reach(function, details)
    places = {subject: place for place, subject in enumerate(nodes)}
    return _hash([(node.digest, [places[link] for link in node.links]) for node in nodes.values()])


def confirm(function: Callable[..., Any], *details: Any) -> None:
    """Raise unless compiling now is sure to give the code that `digest` stands for.

    Numba freezes a constant when it first compiles a kernel that reads it. Once the constant has been
    seen with two values, there is no telling which one the kernel holds.
    """
    subjects = [subject for subject in _reach(function, details) if subject is not None]
    for subject in subjects:
        try:
            if _node(subject) != _first_seen[subject]:
                _changed.add(subject)
        except UntraceableError:
            _changed.add(subject)
    for subject in subjects:
        if subject in _changed:
            raise UntraceableError(f"what {subject.__qualname__} reads has changed since its first use")


def _reach(function: Callable[..., Any], details: Any) -> dict[Any, _Node]:
    """Every node that can be reached, in an order that depends on nothing but the links."""
    links: list[Any] = [function]
    nodes: dict[Any, _Node] = {None: _Node(_hash(_describe(details, links)), tuple(links))}
    while links:
        subject = links.pop()
        if subject not in nodes:
            if subject not in _first_seen:
                _first_seen[subject] = _node(subject)
            nodes[subject] = _first_seen[subject]
            links += nodes[subject].links
    return nodes


def _hash(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


def _node(subject: Any) -> _Node:
    links: list[Any] = []
    if isinstance(subject, FunctionType):
        description = _describe_function(subject, links)
    else:
        description = _describe(subject.native_parts(), links)
    return _Node(_hash((subject.__module__, subject.__qualname__, description)), tuple(links))


def _describe_function(function: FunctionType, links: list[Any]) -> Any:
    code = function.__code__
    try:
        cells = dict(
            zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True)
        )
    except ValueError:
        raise UntraceableError(f"{function.__qualname__} closes over a variable with no value") from None
    defaults = _describe((function.__defaults__, function.__kwdefaults__, vars(function)), links)
    if _in_dialect(function):
        return code.co_firstlineno, defaults, _describe(cells, links)
    body, paths = _read(code)
    used = []
    for is_global, name, *attributes in paths:
        scope = function.__globals__ if is_global else cells
        if name in scope:
            used.append((name, _describe_path(scope[name], attributes, links)))
        elif name in _BACK_DOORS:
            raise UntraceableError(f"{function.__qualname__} uses {name}")
    return body, defaults, used


def _describe_path(value: Any, attributes: list[str], links: list[Any]) -> Any:
    """Of a module or a class, only the member that is named matters."""
    for attribute in attributes:
        if not isinstance(value, ModuleType | type):
            break
        if isinstance(value, ModuleType) and _is_library(value.__name__):
            return value.__name__
        if not hasattr(value, attribute):
            raise UntraceableError(f"{value.__name__} has no {attribute}")
        value = getattr(value, attribute)
    return _describe(value, links)


@functools.cache
def _read(code: CodeType) -> tuple[str, tuple[tuple[Any, ...], ...]]:
    """A digest of the instructions, and what they read from outside, as (is_global, name, *attributes)."""
    steps: list[Any] = []
    paths: list[list[Any]] = []
    path: list[Any] = []
    for operation, argument in instructions(code):
        if operation == "IMPORT_NAME":
            raise UntraceableError(f"{code.co_name} imports a module as it runs")
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            path.append(argument)
        elif operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
            paths.append(path := [operation != "LOAD_DEREF", argument])
        else:
            path = []
        if isinstance(argument, CodeType):
            inner, inner_paths = _read(argument)
            paths += map(list, inner_paths)
            steps.append((operation, "code", inner))
        else:
            steps.append((operation, _describe(argument, [])))
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_cellvars, code.co_freevars
    head = counts, names, code.co_flags & _CALLING_FLAGS, code.co_exceptiontable
    return _hash((head, steps)), tuple(dict.fromkeys(map(tuple, paths)))


def _describe(value: Any, links: list[Any]) -> Any:
    """Plain values whose `repr` is the same in any process. Functions and structs are added to `links`."""
    kind = type(value)
    if value is None or value is Ellipsis or kind in (bool, int, str, bytes):
        return value
    if kind in (float, complex, np.ndarray) or isinstance(value, np.generic):
        array = np.asarray(value)
        if not array.dtype.hasobject:
            contents = hashlib.sha256(array.tobytes()).hexdigest()
            return kind.__name__, str(array.dtype), array.shape, array.strides, contents
    if kind in (tuple, list):
        return kind.__name__, [_describe(item, links) for item in value]
    if kind is dict:
        return "dict", _describe(list(value.items()), links)
    if kind is frozenset:
        return "frozenset", _describe(sorted(value, key=repr), links)
    if kind is slice:
        return "slice", _describe((value.start, value.stop, value.step), links)
    if isinstance(value, enum.Enum):
        return kind.__module__, kind.__qualname__, value.name, _describe(value.value, links)
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return _describe((kind, *value), links)
    if isinstance(value, _Intrinsic):
        return "intrinsic", _describe((value._defn, value._prefer_literal, value._ctor_kwargs), links)
    if isinstance(value, _PLAIN_TYPES):
        return kind.__name__, str(value)
    if isinstance(value, types.Type) and hasattr(value, "native_parts"):
        return kind.__name__, _describe(value.native_parts(), links)
    return _describe_definition(value, links)


def _describe_definition(value: Any, links: list[Any]) -> Any:
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    if isinstance(value, np.ufunc):
        module = "numpy"
    importable = getattr(sys.modules.get(module), name, None) is value
    if importable and _is_library(module):
        return module, name
    if isinstance(value, FunctionType) and (
        value in KERNELS or _in_dialect(value) or not _is_overloaded(value)
    ):
        links.append(value)
        return "function"
    if isinstance(value, type):
        if hasattr(value, "native_parts"):
            links.append(value)
            return "struct"
        if issubclass(value, tuple) and hasattr(value, "_fields"):
            return module, name, _describe((value._fields, getattr(value, "_field_defaults", None)), links)
        # Any other exception is compiled in by value, and another process would raise a copy of the class.
        if issubclass(value, BaseException) and importable and module != "__main__":
            return module, name
    raise UntraceableError(f"changes to {name or 'an object'} ({type(value).__name__}) cannot be traced")


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _in_dialect(function: FunctionType) -> bool:
    return bool(function.__globals__.get("__package__") == __package__)


def _is_overloaded(function: FunctionType) -> bool:
    """Whether Numba has been given something else to compile in its place."""
    return any(registered is function for registered, _ in builtin_registry.globals)
