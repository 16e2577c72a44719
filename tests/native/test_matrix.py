import numpy as np
import pytest

from kalmand.estimation.algebra import add, copy
from kalmand.estimation.native import (
    Array,
    Matrix,
    block,
    borrow,
    entry_point,
    kernel,
    matrix_of,
    move,
    part,
    release,
    row,
    view,
    zeros,
)
from kalmand.estimation.native.compiler import Table

BLOCK, NESTED, ROW, ROW_OF_BLOCK, VIEW, PART, PART_OF_ROW, EMPTY = range(8)

VIEWS = {
    BLOCK: lambda m: m[1:4, 2:6],
    NESTED: lambda m: m[1:4, 2:6][1:3, 1:2],
    ROW: lambda m: m[3:4],
    ROW_OF_BLOCK: lambda m: m[1:4, 2:6][2:3],
    VIEW: lambda m: m.reshape(-1)[5:17].reshape(4, 3),
    PART: lambda m: m.reshape(1, -1)[:, 6:16],
    PART_OF_ROW: lambda m: m[2:3, 1:4],
    EMPTY: lambda m: m[5:, :3],
}


@kernel
def choose(m: Matrix, which: int) -> Matrix:
    inner = block(m, 1, 2, 3, 4)
    return (
        inner,
        block(inner, 1, 1, 2, 1),
        row(m, 3),
        row(inner, 2),
        view(m, 5, 4, 3),
        part(m, 6, 10),
        part(row(m, 2), 1, 3),
        block(m, 5, 0, 0, 3),
    )[which]


@entry_point
def read_and_negate(table: Table, which: int, shape: Array, out: Table) -> None:
    chosen = choose(matrix_of(table), which)
    matrix_of(shape)[0], matrix_of(shape)[1] = chosen.rows, chosen.cols
    copy(chosen, matrix_of(out))
    add(-2.0, block(matrix_of(out), 0, 0, chosen.rows, chosen.cols), chosen)


@pytest.mark.parametrize("which", VIEWS)
def test_a_view_reads_and_writes_what_numpy_would(which):
    table, expected = np.arange(1.0, 36).reshape(5, 7), np.arange(1.0, 36).reshape(5, 7)
    chosen = VIEWS[which](expected)
    shape, out = np.zeros(2), np.zeros(chosen.shape)
    read_and_negate(table, which, shape, out)
    assert tuple(shape) == chosen.shape
    np.testing.assert_array_equal(out, chosen)
    chosen *= -1
    np.testing.assert_array_equal(table, expected)


@entry_point
def scratch(rows: int, cols: int, heap: bool) -> float:
    """The count of the elements, if each starts as zero. They are left dirty for the next call."""
    m, total = borrow(rows, cols) if heap else zeros(rows, cols), 0.0
    for i in range(m.rows):
        for j in range(m.cols):
            m[i, j] += 1.0
    for i in range(m.rows):
        for j in range(m.cols):
            total += m[i, j]
    if heap:
        release(m)
    return total


@pytest.mark.parametrize("heap", [False, True])
def test_scratch_space_starts_as_zeros(heap):
    assert [scratch(3, 5, heap), scratch(3, 5, heap), scratch(0, 5, heap)] == [15, 15, 0]


def test_borrowing_more_than_there_is_gives_no_rows():
    assert scratch(2**30, 2**30, True) == 0


@pytest.mark.parametrize("table", [np.zeros((7, 5)).T, np.zeros((5, 7), np.float32), np.zeros(35), [[0.0]]])
def test_an_entry_point_refuses_an_array_of_another_kind(table):
    with pytest.raises(TypeError):
        read_and_negate(table, BLOCK, np.zeros(2), np.zeros((3, 4)))


@entry_point
def shift(table: Table, source: int, target: int, rows: int) -> None:
    m = matrix_of(table)
    move(block(m, source, 0, rows, m.cols), block(m, target, 0, rows, m.cols))


@pytest.mark.parametrize(("source", "target", "rows"), [(1, 0, 4), (0, 2, 3), (5, 0, 0)])
def test_rows_move_over_each_other(source, target, rows):
    table = np.arange(35.0).reshape(5, 7)
    due = table.copy()
    due[target : target + rows] = table[source : source + rows]
    shift(table, source, target, rows)
    assert table.tolist() == due.tolist()
