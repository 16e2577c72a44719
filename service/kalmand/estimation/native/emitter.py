"""Emitting a kernel's instructions, with shorter forms of the commonest: calls, loops and arithmetic.

LLVM makes the same of Numba's own forms, but they take twice as long to write and to read.
"""

# mypy: allow-untyped-calls

import copy
import functools
import operator
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering
from numba.core.cpu import CPUContext
from numba.cpython.builtins import do_minmax

from kalmand.estimation.native import checks
from kalmand.estimation.native.matrix import INTEGER

_POWERS = operator.pow, operator.ipow
_RANGE, _ITERATOR = types.range_state64_type, types.range_iter64_type
_EXTREMES: dict[Any, Any] = {min: operator.lt, max: operator.gt}
_found: dict[Any, Any] = {}


class Target(CPUContext):
    """Numba's context for the processor, which remembers what it has looked up."""

    def get_function(self, fn: Any, sig: Any, _firstcall: bool = True) -> Any:
        if not _firstcall:
            return super().get_function(fn, sig, _firstcall)
        if (key := (fn, sig.return_type, sig.args, sig.recvr)) not in _found:
            try:
                _found[key] = super().get_function(fn, sig)
            except NotImplementedError as error:
                _found[key] = str(error)
        if isinstance(found := _found[key], str):
            raise NotImplementedError(found)
        bound = object.__new__(type(found))
        vars(bound).update(vars(found), _context=self)
        return bound


@functools.cache
def _overload(typing: Any, op: Any, args: Any) -> tuple[Any, Any]:
    function = typing.resolve_value_type(op)
    return function, function.get_call_type(typing, args, {})


def is_extreme(function: Any, args: Any) -> bool:
    """Whether a call is of `min` or `max` on numbers, which Numba would compile a function for."""
    numbers = len(args) > 1 and all(it in (types.int64, types.float64) for it in args)
    return numbers and isinstance(function, types.Function) and function.typing_key in _EXTREMES


class Emitter(lowering.Lower):
    def lower_inst(self, inst: Any) -> None:
        """Numba would describe each assignment in words, whether or not that is to be printed."""
        if isinstance(inst, ir.Assign):
            self.storevar(self.lower_assign(self.typeof(inst.target.name), inst), inst.target.name)
        else:
            super().lower_inst(inst)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Only a power depends on whether an operand is a constant."""
        signature = self.fndesc.calltypes[expr]
        if op in _POWERS or not all(isinstance(it, types.Number) for it in signature.args):
            return super().lower_binop(resty, expr, op)
        return self._apply(op, signature, (expr.lhs, expr.rhs), resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        return self._apply(operator.getitem, signature, (value, index), resty)

    def _apply(self, op: Any, signature: Any, variables: Any, result: Any) -> Any:
        function = self.context.get_function(*_overload(self.context.typing_context, op, signature.args))
        value = function(self.builder, list(map(self._cast_var, variables, signature.args)))
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        signature = self.fndesc.calltypes.get(expr) if expr.op in ("call", "getiter", "iternext") else None
        if (
            signature
            and expr.op == "call"
            and is_extreme(function := self.typeof(expr.func.name), signature.args)
        ):
            values, beats = (
                list(map(self._cast_var, expr.args, signature.args)),
                _EXTREMES[function.typing_key],
            )
            value = do_minmax(self.context, self.builder, signature.args, values, beats)
            return self.context.cast(self.builder, value, signature.return_type, resty)
        if signature and expr.op == "call" and signature.return_type == resty == _RANGE:
            if self.typeof(expr.func.name).typing_key is range:
                return self._range([self._cast_var(it, types.int64) for it in expr.args])
        elif signature and expr.op == "getiter" and signature.args == (_RANGE,):
            return self._start(*cgutils.unpack_tuple(self.builder, self.loadvar(expr.value.name)))
        elif signature and expr.op == "iternext" and signature.args == (_ITERATOR,):
            return self._advance(self.loadvar(expr.value.name), resty)
        return super().lower_expr(resty, expr)

    def _range(self, given: list[Any]) -> Any:
        bounds = [INTEGER(0), *given][-2:] if len(given) < 3 else given
        if len(given) == 3:
            zero = self.builder.icmp_signed("==", given[2], INTEGER(0))
            checks.refuse(self.context, self.builder, zero, ValueError, "range with a step of zero")
        return cgutils.make_anonymous_struct(self.builder, [*bounds, INTEGER(1)][:3])

    def _start(self, start: Any, stop: Any, step: Any) -> Any:
        """Numba's iterator of a range. It points to the next value, and to how many are left."""
        builder, (value, left) = self.builder, (cgutils.alloca_once(self.builder, INTEGER) for _ in range(2))
        sign = builder.select(builder.icmp_signed(">", step, INTEGER(0)), INTEGER(1), INTEGER(-1))
        rounded_up = builder.add(builder.sub(stop, start), builder.sub(step, sign))
        builder.store(builder.sdiv(rounded_up, step), left)
        builder.store(start, value)
        return cgutils.make_anonymous_struct(builder, [value, stop, step, left])

    def _advance(self, iterator: Any, pair: Any) -> Any:
        builder = self.builder
        value, step, left = (builder.extract_value(iterator, index) for index in (0, 2, 3))
        current, count = builder.load(value), builder.load(left)
        builder.store(builder.add(current, step, flags=["nsw"]), value)
        builder.store(builder.sub(count, INTEGER(1), flags=["nsw"]), left)
        return cgutils.make_anonymous_struct(builder, [current, builder.icmp_signed(">", count, INTEGER(0))])


def target_like(context: Any) -> Any:
    target = copy.copy(context)
    target.__class__ = Target
    return target
