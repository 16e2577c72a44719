"""`Struct`: named fields that Python fills in and kernels read and write.

Every field is held as doubles, counts and addresses included (they are below 2**53), so that a
struct can lie inside any array of floats, and be stored with it.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
from numba import types
from numba.core import cgutils, errors
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typeconv.castgraph import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from kalmand.estimation.native import checks, compiler
from kalmand.estimation.native.matrix import DOUBLE, INTEGER, MATRIX, Array, Matrix, assemble

S = TypeVar("S", bound="Struct")


def _counted(count: int, words: list[Array]) -> Array:
    """The words of some structs. Their count lies just before them, for `element` to check against."""
    return np.concatenate([np.array([count], dtype=float), *words])[1:]


class Struct:
    """Subclasses annotate fields as `int`, `bool`, `float`, `Matrix`, a struct, or a `Callable`.

    A struct field may be given a list, to be read with `element`. A `Callable` field takes a kernel,
    which is compiled by itself on first use. A field annotated as `Struct` itself takes any struct,
    to be read with `downcast`. Fields that are left out are zero or empty.
    """

    OFFSETS: ClassVar[dict[str, int]] = {}
    SIZE: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        cls.OFFSETS, cls.SIZE = {}, 0
        for name, hint in inspect.get_annotations(cls).items():
            cls.OFFSETS[name] = cls.SIZE
            cls.SIZE += 3 if hint in (Matrix, "Matrix") else 1

    def __init__(self, **fields: Any) -> None:
        if unknown := [name for name in fields if name not in self.OFFSETS]:
            raise TypeError(
                f"{type(self).__name__} has no field {unknown[0]!r}. "
                f"Its fields are: {', '.join(self.OFFSETS) or 'none'}."
            )
        self.words = _counted(1, [np.zeros(self.SIZE)])
        self.address: int = self.words.ctypes.data
        self.fields = fields
        self._referenced: list[Array] = []
        for name, value in fields.items():
            self.words[self.OFFSETS[name] :][: 3 if isinstance(value, np.ndarray) else 1] = self._encode(
                value
            )
        vars(self).update(dict.fromkeys(self.OFFSETS, 0) | fields)

    def replace(self, **changes: Any) -> Self:
        return type(self)(**(self.fields | changes))

    def _encode(self, value: Any) -> Sequence[float] | float:
        if isinstance(value, Struct):
            return value.address
        if isinstance(value, list):
            self._referenced.append(_counted(len(value), [item.words for item in value]))
            return int(self._referenced[-1].ctypes.data) if value else 0
        if isinstance(value, np.ndarray):
            self._referenced.append(np.atleast_2d(np.ascontiguousarray(value, dtype=float)))
            return self._referenced[-1].ctypes.data, *self._referenced[-1].shape
        return (
            compiler.address_of(value)
            if callable(value) or isinstance(value, compiler.Sized)
            else float(value)
        )

    @classmethod
    def native_type(cls) -> Any:
        return _Reference(cls)

    @classmethod
    def native_parts(cls) -> Any:
        """What compiled code depends on, here and in the types below."""
        return cls.SIZE, cls.OFFSETS, _field_types(cast(Any, cls))


class _Reference(types.Type):
    def __init__(self, struct: type[Struct], constants: tuple[tuple[str, int], ...] = ()) -> None:
        self.struct: Any = struct
        self.constants = dict(constants)
        super().__init__(name=struct.__name__ + "".join(f"_{name}{value}" for name, value in constants))

    @property
    def key(self) -> Any:
        """Numba would go by the name, which structs of different modules may share."""
        return self.struct, tuple(self.constants.items())

    def native_parts(self) -> Any:
        return self.key

    def fixing(self, constants: tuple[tuple[str, int], ...]) -> "_Reference":
        return _Reference(self.struct, constants)

    def can_convert_to(self, typingctx: Any, other: Any) -> Any:
        return Conversion.safe if other in (_Reference(self.struct), _Reference(Struct)) else None


lower_cast(_Reference, _Reference)(lambda _context, _builder, _source, _target, value: value)


class _Function(types.Callable):
    def __init__(self, signature: Any) -> None:
        self.signature = signature
        super().__init__(name=f"Function{signature}")

    @property
    def key(self) -> Any:
        return self.signature.return_type, self.signature.args

    def native_parts(self) -> Any:
        return self.key

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        fits = len(args) == len(self.signature.args) and all(
            map(context.can_convert, args, self.signature.args)
        )
        return self.signature.replace(recvr=self) if fits and not kws else None

    def get_call_signatures(self) -> Any:
        return [self.signature], False

    def get_impl_key(self, sig: Any) -> Any:
        return _Function


for _kind in (_Reference, _Function):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLE.as_pointer()))


@lower_builtin(_Function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The field points to a cell, which has the address once the kernel is assembled."""
    problem = "call of a function field that was left out"
    checks.refuse(context, builder, cgutils.is_null(builder, args[0]), RuntimeError, problem)
    convention, declared = context.call_conv, signature.args[0].signature
    kind = convention.get_function_type(declared.return_type, declared.args)
    callee = builder.load(builder.bitcast(args[0], kind.as_pointer().as_pointer()))
    return checks.call(context, builder, callee, declared, args[1:])


@functools.cache
def _field_types(struct: Any) -> dict[str, Any]:
    hints = get_type_hints(struct)
    return {name: _field_type(hints[name]) for name in struct.OFFSETS}


def _field_type(hint: Any) -> Any:
    if get_origin(hint) is Callable:
        arguments, result = get_args(hint)
        return _Function(compiler.native_type(result)(*map(compiler.native_type, arguments)))
    return compiler.native_type(hint)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return _field_types(kind.struct).get(name)


def _check_present(context: Any, builder: Any, kind: _Reference, value: Any) -> None:
    if context.enable_boundscheck:
        problem = f"use of a {kind.struct.__name__} that was left out"
        checks.refuse(context, builder, cgutils.is_null(builder, value), RuntimeError, problem)


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, kind: _Reference, value: Any, name: str) -> Any:
    def word(index: int = 0) -> Any:
        return builder.load(cgutils.gep_inbounds(builder, value, kind.struct.OFFSETS[name] + index))

    if name in kind.constants:
        return INTEGER(kind.constants[name])
    _check_present(context, builder, kind, value)
    field = _field_types(kind.struct)[name]
    if isinstance(field, types.Number | types.Boolean):
        return context.cast(builder, word(), types.float64, field)
    pointer = builder.inttoptr(builder.fptosi(word(), INTEGER), DOUBLE.as_pointer())
    if field is not MATRIX:
        return pointer
    rows, cols = (builder.fptosi(word(index), INTEGER) for index in (1, 2))
    return assemble(context, builder, pointer, rows, cols, cols)


@lower_setattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    _check_present(context, builder, signature.args[0], args[0])
    target = cgutils.gep_inbounds(builder, args[0], signature.args[0].struct.OFFSETS[name])
    builder.store(context.cast(builder, args[1], signature.args[1], types.float64), target)


def overlay(struct: type[S]) -> Callable[[Matrix], S]:
    """A kernel function that reads the start of a vector as this struct."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        shape = INTEGER(1), INTEGER(struct.SIZE)
        checks.stretch(context, builder, f"overlay of {struct.__name__}", args[0], INTEGER(0), shape)
        return builder.extract_value(args[0], 0)

    def typer(_context: Any, vector: Any) -> Any:
        return _Reference(struct)(MATRIX), generate

    return cast(Callable[[Matrix], S], intrinsic(typer))


def reference(struct: type[S]) -> Callable[[float], S]:
    """A kernel function that gives the struct at an address."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(builder.fptosi(args[0], INTEGER), DOUBLE.as_pointer())

    def typer(_context: Any, address: Any) -> Any:
        return _Reference(struct)(types.float64), generate

    return cast(Callable[[float], S], intrinsic(typer))


def downcast(struct: type[S]) -> Callable[[Struct], S]:
    """A kernel function that reads a field annotated as `Struct` as this struct, which it must hold."""

    def typer(_context: Any, some: Any) -> Any:
        return _Reference(struct)(_Reference(Struct)), lambda _c, _b, _s, args: args[0]

    return cast(Callable[[Struct], S], intrinsic(typer))


def _element(_context: Any, first: Any, index: Any) -> Any:
    if first.struct is Struct:
        raise errors.TypingError("element needs the size of the struct: downcast the field first")

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if context.enable_boundscheck:
            _check_present(context, builder, first, args[0])
            count = builder.fptosi(builder.load(builder.gep(args[0], [INTEGER(-1)])), INTEGER)
            outside = builder.icmp_unsigned(">=", args[1], count)
            checks.refuse(context, builder, outside, IndexError, "element out of range")
        return builder.gep(args[0], [builder.mul(args[1], INTEGER(first.struct.SIZE))])

    return first(first, types.int64), generate


element = cast(Callable[[S, int], S], intrinsic(_element))
"""`element(field, i)`: one struct of a field that was given a list. It serves for nothing but a field."""
