"""The small dialect of Numba that kernels are written in.

Kernels hold no reference counts. They work on `Matrix` views and
`Struct` references, which cost far less to compile and to pass around than NumPy arrays.
"""

from kalmand.estimation.native.compiler import entry_point, kernel, vectorised
from kalmand.estimation.native.matrix import (
    Array,
    Matrix,
    block,
    borrow,
    matrix_of,
    move,
    part,
    release,
    row,
    view,
    zeros,
)
from kalmand.estimation.native.struct import Struct, downcast, element, overlay, reference

__all__ = [
    "Array",
    "Matrix",
    "Struct",
    "block",
    "borrow",
    "downcast",
    "element",
    "entry_point",
    "kernel",
    "matrix_of",
    "move",
    "overlay",
    "part",
    "reference",
    "release",
    "row",
    "vectorised",
    "view",
    "zeros",
]
