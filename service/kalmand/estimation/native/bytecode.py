"""Reading a function's instructions. `dis` does the same, but would add a tenth of a second to a start."""

import dis
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

_NAME_SHIFTS = {
    "LOAD_NAME": 0,
    "LOAD_METHOD": 0,
    "LOAD_GLOBAL": 1,
    "LOAD_ATTR": int(sys.version_info >= (3, 12)),
}
"""The loads of a name, and how many low bits of the argument only say that a call follows."""

_CONSTANT_LOADS = frozenset(dis.hasconst)
_CACHE = dis.opmap["CACHE"]


def instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Each operation, with the constant or outside name that it loads, or else its bare argument.

    A docstring shifts the indices of the constants, which is why their values are given.
    """
    variables = (*dict.fromkeys(code.co_varnames + code.co_cellvars), *code.co_freevars)
    high = 0
    for opcode, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if opcode == _CACHE:
            continue
        operation, argument, high = dis.opname[opcode], high | low, 0
        if opcode == dis.EXTENDED_ARG:
            high = argument << 8
        elif opcode in _CONSTANT_LOADS:
            yield operation, code.co_consts[argument]
        elif operation in _NAME_SHIFTS:
            yield operation, code.co_names[argument >> _NAME_SHIFTS[operation]]
        else:
            yield operation, variables[argument] if operation == "LOAD_DEREF" else argument
