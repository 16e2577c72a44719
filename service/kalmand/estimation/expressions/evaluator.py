"""One compiled interpreter for every program. It takes each instruction over many points at once."""

import math

import numpy as np

from kalmand.estimation.algebra import fill
from kalmand.estimation.native import Matrix, kernel, row, vectorised, zeros
from kalmand.estimation.spec import Program

# An instruction is: operation, two operands, and whether its result varies with the state.
CONSTANT, GIVEN, STATE, ADD, SUBTRACT, MULTIPLY, DIVIDE = range(7)
RATIO, POWER, ATAN2, HYPOT, MIN, MAX = range(7, 13)
SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, EXP, LOG, SQRT, ABS, SIGN, FLOOR = range(13, 28)

LANES = 128


@kernel
def binary(operation: int, a: float, b: float) -> float:
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if operation == RATIO:
        # Where a length is zero, so is its slope: that keeps range zero and standing still sound.
        return a / b if b != 0.0 else 0.0
    if operation == POWER:
        return math.pow(a, b)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == HYPOT:
        return math.sqrt(a * a + b * b)
    return min(a, b) if operation == MIN else max(a, b)


@kernel
def circular(operation: int, a: float) -> float:
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == ASIN:
        return math.asin(a)
    return math.acos(a) if operation == ACOS else math.atan(a)


@kernel
def unary(operation: int, a: float) -> float:
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == ABS:
        return abs(a)
    return float(np.sign(a) if operation == SIGN else np.floor(a))


@kernel
def operate(operation: int, a: Matrix, b: Matrix, count: int, out: Matrix) -> None:
    if operation == ADD:
        for p in range(count):
            out[p] = a[p] + b[p]
    elif operation == SUBTRACT:
        for p in range(count):
            out[p] = a[p] - b[p]
    elif operation == MULTIPLY:
        for p in range(count):
            out[p] = a[p] * b[p]
    elif operation == DIVIDE:
        for p in range(count):
            out[p] = a[p] / b[p]
    elif operation < SIN:
        for p in range(count):
            out[p] = binary(operation, a[p], b[p])
    else:
        for p in range(count):
            out[p] = circular(operation, a[p]) if operation < SINH else unary(operation, a[p])


@vectorised
@kernel
def run(
    program: Program, centre: Matrix, points: Matrix, given: Matrix, values: Matrix, jacobian: Matrix
) -> None:
    code = program.code
    length = code.rows if jacobian.rows else program.plain
    lanes = min(points.cols, LANES, 1 + 2**15 // length)
    registers = zeros(length, lanes)
    for start in range(0, points.cols, lanes):
        count = min(lanes, points.cols - start)
        for i in range(length):
            operation, a, out = int(code[i, 0]), code[i, 1], row(registers, i)
            varies = code[i, 3] != 0.0
            if operation == STATE:
                for p in range(count):
                    out[p] = centre[int(a)] + points[int(a), start + p]
            elif varies or start == 0:
                if operation < STATE:
                    out[0] = a if operation == CONSTANT else given[int(a)]
                else:
                    operands = row(registers, int(a)), row(registers, int(code[i, 2]))
                    operate(operation, operands[0], operands[1], count if varies else 1, out)
                if not varies:
                    fill(out[0], out)
        for k in range(program.outputs.cols):
            result = row(registers, int(program.outputs[k]))
            for p in range(count):
                values[k, start + p] = result[p]
    for k in range(jacobian.rows):
        for j in range(jacobian.cols):
            jacobian[k, j] = registers[int(program.partials[k, j]), 0]
