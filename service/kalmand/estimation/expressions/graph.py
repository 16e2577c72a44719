"""Building a program, with its Jacobian by forward-mode differentiation."""

import numpy as np

from kalmand.estimation.expressions import evaluator as op
from kalmand.estimation.spec import Program

MOST_INSTRUCTIONS = 100_000
"""With derivatives. The evaluator keeps a register for each on the stack."""


class TooLargeError(ValueError):
    pass


class Graph:
    """Instructions in order of use, each known by its index. Equal ones are made once."""

    def __init__(self) -> None:
        self.code: list[tuple[int, float, int]] = []
        self._varies: list[bool] = []
        self._known: dict[tuple[int, float, int], int] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def emit(self, operation: int, a: float, b: int = 0) -> int:
        if (instruction := (operation, a, b)) not in self._known:
            if len(self.code) >= MOST_INSTRUCTIONS:
                raise TooLargeError
            self._known[instruction] = len(self.code)
            self.code.append(instruction)
            derived = operation > op.STATE and (self._varies[int(a)] or self._varies[b])
            self._varies.append(operation == op.STATE or derived)
        return self._known[instruction]

    def constant(self, value: float) -> int:
        return self.emit(op.CONSTANT, value)

    def power(self, a: int, b: int) -> int:
        if b == self.one:
            return a
        return self.emit(op.MULTIPLY, a, a) if b == self.constant(2) else self.emit(op.POWER, a, b)

    def _plus(self, a: int, b: int) -> int:
        return a if b == self.zero else b if a == self.zero else self.emit(op.ADD, a, b)

    def _minus(self, a: int, b: int) -> int:
        return a if b == self.zero else self.emit(op.SUBTRACT, a, b)

    def _times(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        return a if b == self.one else b if a == self.one else self.emit(op.MULTIPLY, a, b)

    def _slope(self, operation: int, a: int, y: int) -> int:
        """dy/da, where y is a function of a alone."""
        emit, one = self.emit, self.one
        match operation:
            case op.SIN | op.SINH | op.COSH:
                return emit({op.SIN: op.COS, op.SINH: op.COSH, op.COSH: op.SINH}[operation], a)
            case op.COS:
                return self._minus(self.zero, emit(op.SIN, a))
            case op.TAN | op.TANH:
                return emit(op.ADD if operation == op.TAN else op.SUBTRACT, one, emit(op.MULTIPLY, y, y))
            case op.ASIN | op.ACOS:
                root = emit(op.SQRT, self._minus(one, emit(op.MULTIPLY, a, a)))
                return emit(op.RATIO, one if operation == op.ASIN else self.constant(-1), root)
            case op.ATAN:
                return emit(op.DIVIDE, one, emit(op.ADD, one, emit(op.MULTIPLY, a, a)))
            case op.EXP:
                return y
            case op.LOG:
                return emit(op.DIVIDE, one, a)
            case op.SQRT:
                return emit(op.RATIO, self.constant(0.5), y)
            case op.ABS:
                return emit(op.SIGN, a)
        return self.zero

    def _derivative(self, y: int, da: int, db: int) -> int:
        operation, a, b = self.code[y][0], int(self.code[y][1]), self.code[y][2]
        emit, plus, minus, times = self.emit, self._plus, self._minus, self._times
        match operation:
            case op.ADD:
                return plus(da, db)
            case op.SUBTRACT:
                return minus(da, db)
            case op.MULTIPLY:
                return plus(times(da, b), times(a, db))
            case op.DIVIDE | op.RATIO:
                return emit(operation, minus(da, times(y, db)), b)
            case op.POWER:
                by_base = times(da, times(b, emit(op.POWER, a, minus(b, self.one))))
                return by_base if db == self.zero else plus(by_base, times(db, times(y, emit(op.LOG, a))))
            case op.ATAN2:
                return emit(op.RATIO, minus(times(b, da), times(a, db)), plus(times(a, a), times(b, b)))
            case op.HYPOT:
                return emit(op.RATIO, plus(times(a, da), times(b, db)), y)
            case op.MIN | op.MAX:
                second = emit(op.ABS, emit(op.SIGN, minus(y, a)))
                return plus(times(minus(self.one, second), da), times(second, db))
        return times(self._slope(operation, a, y), da)

    def program(self, outputs: list[int], n: int) -> Program:
        plain, partials = len(self.code), np.empty((len(outputs), n))
        for state in range(n):
            slopes: list[int] = []
            for y, (operation, a, b) in enumerate(self.code[:plain]):
                if operation <= op.STATE:
                    slopes.append(self.one if (operation, a) == (op.STATE, state) else self.zero)
                elif slopes[int(a)] == slopes[b] == self.zero:
                    slopes.append(self.zero)
                else:
                    slopes.append(self._derivative(y, slopes[int(a)], slopes[b]))
            partials[:, state] = [slopes[y] for y in outputs]
        return Program(
            run=op.run,
            code=np.column_stack([self.code, self._varies]),
            plain=plain,
            outputs=np.array(outputs),
            partials=partials,
            timeless=(op.GIVEN, 0, 0) not in self._known,
        )
