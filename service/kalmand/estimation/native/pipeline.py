"""Numba's compiler, spared the work that makes a first start slow.

By itself Numba optimises and assembles every function along with all that it calls, so a helper
five calls deep is done five times. Here that happens once, for each kernel that Python can reach.
This and `loader` lean on Numba's internals, which is the reason that its version is held.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler


class _Linked(codegen.JITCodeLibrary):
    """Code that only ever runs as part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()  # type: ignore[no-untyped-call]
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)


class _WithoutEnvironment:
    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return (lambda *_: None) if name == "set_env" else getattr(self._generator, name)


class _Whole(codegen.JITCodeLibrary):
    """Loops over a handful of states are slower to run, and far slower to compile, when unrolled."""

    unroll = vectorise = False

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = self.vectorise
        options.loop_unrolling = self.unroll
        for function in self._final_module.functions if self.unroll else ():
            if not function.is_declaration and function.linkage != llvm.Linkage.external:
                function.add_function_attribute("alwaysinline")
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)
        # Numba names a function by a counter, so another process may give the same name to other code.
        # Were the linked copies visible, the first to be loaded would stand in for the rest.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal


class _Unrolled(_Whole):
    """For a kernel whose sizes are constants."""

    unroll = True


class _Vectorised(_Whole):
    """For a kernel whose loops are long."""

    vectorise = True


def _pipeline(library: type[codegen.JITCodeLibrary]) -> type[compiler.Compiler]:
    class Pipeline(compiler.Compiler):
        def compile_extra(self, func: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(func)  # type: ignore[no-untyped-call]

    Pipeline.__name__ = library.__name__
    return Pipeline


def tagged(pipeline: Any, tag: str) -> Any:
    """A pipeline that names the function's symbols by this tag, in place of a counter of this process."""

    class Tagged(pipeline):  # type: ignore[misc]
        def _compile_bytecode(self) -> Any:
            self.state.func_id.unique_id = tag
            return super()._compile_bytecode()

    return Tagged


LINKED, WHOLE, UNROLLED, VECTORISED = map(_pipeline, (_Linked, _Whole, _Unrolled, _Vectorised))
