"""From a kernel to LLVM's text: Numba's compiler, spared the work that makes a first start slow.

By itself Numba optimises and assembles every function along with all that it calls, so a helper five calls
deep is done five times. It also looks for much that the dialect does not have, such as generators, array
expressions and references to count. This and `loader` lean on Numba's internals, which is the reason that
its version is held.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import bytecode, cgutils, compiler, funcdesc, ir_utils, ssa, typeinfer
from numba.core.errors import TypingError
from numba.core.inline_closurecall import InlineClosureCallPass
from numba.core.interpreter import Interpreter
from numba.core.postproc import PostProcessor
from numba.core.registry import cpu_target
from numba.core.rewrites import static_binop, static_getitem, static_raise
from numba.core.targetconfig import ConfigStack
from numba.core.transforms import canonicalize_cfg
from numba.core.typed_passes import PreLowerStripPhis
from numba.core.typing.templates import AbstractTemplate, fold_arguments

from kalmand.estimation.native import checks, dependencies
from kalmand.estimation.native.emitter import Emitter, is_extreme, target_like

# Division follows IEEE 754 instead of raising. There is no fast-math: results must not depend on
# how the compiler orders a sum, or a track would not go on exactly after a restart elsewhere.
_OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "boundscheck": None}
_REWRITES = (
    static_binop.DetectStaticBinops,
    static_getitem.RewriteConstGetitems,
    static_raise.RewriteConstRaises,
)


class _Unit:
    """One function's text. It stands in for Numba's library, which would optimise and assemble it."""

    def __init__(self) -> None:
        self.modules: list[str] = []
        self.callees: dict[Any, None] = {}
        self.codegen = cpu_target.target_context.codegen()
        self.signature: Any = None
        self.descriptor: Any = None

    def create_ir_module(self, name: str) -> Any:
        return self.codegen._create_empty_module(name)

    def add_ir_module(self, module: Any) -> None:
        self.modules.append(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        self.callees[library] = None

    def whole(self) -> list[str]:
        """With that of all that it calls. Numba's own helpers come as its libraries."""
        units, modules = [self], []
        for unit in units:
            if isinstance(unit, _Unit):
                modules += unit.modules
                units += [it for it in unit.callees if it not in units]
            else:
                modules.append(str(unit._get_module_for_linking()))
        return modules


class _Typing:
    """Numba's typing context, which is asked the same few questions many thousand times."""

    def __init__(self, context: Any) -> None:
        self._context, self._calls = context, dict[Any, Any]()
        for name in ("resolve_getattr", "resolve_setitem", "resolve_static_getitem", "unify_pairs"):
            setattr(self, name, functools.cache(getattr(context, name)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        key = function, tuple(args), tuple(dict(kws).items())
        if key not in self._calls:
            plain = [types.unliteral(it) for it in args]
            if is_extreme(function, plain) and not kws:
                self._calls[key] = self._context.unify_types(*plain)(*plain)
            else:
                self._calls[key] = self._context.resolve_function_type(function, args, kws)
        return self._calls[key]


class _Warnings:
    """Numba would gather them around each step of inference, to give each its line."""

    def catch_warnings(self, **_place: Any) -> Any:
        return contextlib.nullcontext()


@functools.cache
def _contexts() -> tuple[Any, Any, Any]:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, _OPTIONS)
    cpu_target.target_context.refresh()
    target = target_like(compiler._make_subtarget(cpu_target.target_context, flags))
    return flags, _Typing(cpu_target.typing_context), target


def _read(function: Callable[..., Any], tag: str | None) -> Any:
    """Numba's own form of a function, in which each variable is assigned once."""
    identity = bytecode.FunctionIdentity.from_function(function)
    identity.unique_id = tag or identity.unique_id
    code = Interpreter(identity).interpret(bytecode.ByteCode(identity))
    code.blocks = canonicalize_cfg(code.blocks)
    if any(map(inspect.iscode, function.__code__.co_consts)):
        PostProcessor(code).run()
        InlineClosureCallPass(code, _contexts()[0].auto_parallel, {}, False).run()
        PostProcessor(code).run()
        ir_utils.fixup_var_define_in_scope(code.blocks)
    for kind in _REWRITES:
        rewrite: Any = kind(None)
        for label in code.blocks:
            while rewrite.match(code, code.blocks[label], None, None):
                code.blocks[label] = rewrite.apply()
    ssa.reconstruct_ssa(code)
    code._definitions = ir_utils.build_definitions(code.blocks)
    return code


def _infer(code: Any, args: Any, result: Any) -> Any:
    _, typing, target = _contexts()
    inferer = typeinfer.TypeInferer(typing, code, _Warnings())
    with typing.callstack.register(target.target, inferer, code.func_id, args):
        for index, (name, kind) in enumerate(zip(code.arg_names, args, strict=True)):
            inferer.seed_argument(name, index, kind)
        if result is not None:
            inferer.seed_return(result)
        inferer.build_constraint()
        inferer.propagate()
        return inferer.unify()


def _unit(
    function: Callable[..., Any], args: Any, result: Any = None, tag: str | None = None, wrapped: bool = False
) -> _Unit:
    unit, code, (flags, _, target) = _Unit(), _read(function, tag), _contexts()
    with ConfigStack().enter(flags), target.push_code_library(unit):
        variables, result, calls = _infer(code, args, result)
        code = PreLowerStripPhis()._strip_phi_nodes(code)
        unit.signature = result(*args)
        unit.descriptor = funcdesc.PythonFunctionDescriptor.from_specialized_function(
            code, variables, result, calls, mangler=target.mangler, inline=False, noalias=False, abi_tags=()
        )
        lower: Any = Emitter(target, unit, unit.descriptor, code, metadata={})  # type: ignore[no-untyped-call]
        lower.lower()
        if wrapped:
            lower.create_cpython_wrapper(release_gil=True)
    unit.descriptor.typemap = unit.descriptor.calltypes = None
    return unit


@functools.cache
def _callee(function: Callable[..., Any], args: Any) -> _Unit:
    unit = _unit(function, args)
    if isinstance(unit.signature.return_type, types.Optional):
        raise TypingError(f"{function.__qualname__} returns a value on some paths only")

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.add_linking_libs([unit])
        callee = builder.module.globals.get(unit.descriptor.mangled_name)
        callee = callee or context.declare_function(builder.module, unit.descriptor)
        return checks.call(context, builder, callee, signature, values)

    cpu_target.target_context.insert_func_defn([(call, unit, args)])
    return unit


class _Call(AbstractTemplate):
    """How one kernel calls another, which is compiled for the types that it is given."""

    key: Any

    def generic(self, args: Any, kws: Any) -> Any:
        function = type(self).key
        parameters = inspect.signature(function)
        given, left_out = (lambda _i, _p, kind: kind), (lambda _i, _p, value: types.Omitted(value))
        args = fold_arguments(parameters, args, kws, given, left_out, None)
        return _callee(function, tuple(args)).signature.replace(pysig=parameters)

    def get_impl_key(self, sig: Any) -> Any:
        return _callee(type(self).key, sig.args)


_declared: set[Callable[..., Any]] = set()


class Translation(NamedTuple):
    modules: list[str]
    descriptor: Any
    """Numba's record of the function, which has the names of its symbols."""


def translate(function: Callable[..., Any], signature: Any, tag: str, wrapped: bool) -> Translation:
    """Its symbols are named by `tag`, in place of a counter. Python can call it if it is `wrapped`."""
    cpu_target.target_context.refresh()
    for kernel in dependencies.KERNELS - _declared:
        template = type(kernel.__name__, (_Call,), {"key": kernel})
        cpu_target.typing_context.insert_global(kernel, types.Function(template))
        _declared.add(kernel)
    unit = _unit(function, signature.args, signature.return_type, tag, wrapped)
    return Translation(unit.whole(), unit.descriptor)
