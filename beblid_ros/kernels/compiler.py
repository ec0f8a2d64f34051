"""Numba's compiler, without the work that our kernels do not need.

Numba optimises every function, makes machine code of it, and does both again in each caller. Here a kernel's parts
stay LLVM IR until the kernel has them all. Reading a cache loads no more of Numba than running needs.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import caching, codegen, compiler, compiler_machinery, imputils, ir_utils, types
from numba.core import ir as numba_ir
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import templates
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic

from beblid_ros.garbage import no_collections

# Passes for what kernels do not use: with blocks, closures, Numba's inlining, literals, listings, array algebra.
_IDLE_PASSES = {
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "MakeFunctionToJitFunction", "InlineInlinables",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "AnnotateTypes", "NopythonRewrites",
}  # fmt: skip


class _Unoptimised(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Unoptimised):
    """One function's IR, and the libraries that it calls."""

    def finalize(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module, self._finalized = self._final_module, True


def _callees_first(library: Any, seen: set[Any]) -> Iterator[Any]:
    for callee in library._linking_libraries:
        # A cached one has machine code alone.
        if isinstance(callee, _Kernel) or callee._disable_inspection:
            raise TypeError(f"{callee.name} is a kernel, and only Python can call it")
        if callee not in seen:
            seen.add(callee)
            if isinstance(callee, _Part):
                yield from _callees_first(callee, seen)
            yield callee


class _Kernel(_Unoptimised):
    def finalize(self) -> None:
        # The linker takes only what has been called so far.
        self._linking_libraries = list(_callees_first(self, set()))[::-1]
        super().finalize()

    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]:
        """Numba would keep all of the IR for callers, and parse it at every start. The names are enough."""
        names = ir.Module()
        for symbol in (*self._final_module.functions, *self._final_module.global_variables):
            if not symbol.is_declaration and symbol.linkage == llvm.Linkage.external:
                ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
        return self.name, "object", (self._get_compiled_object(), llvm.parse_assembly(str(names)).as_bitcode())


def _extreme(comparison: Any) -> Any:
    @intrinsic
    def extreme(typing_context: Any, first: Any, second: Any) -> Any:
        kind = typing_context.unify_types(first, second)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            is_second = context.get_function(comparison, types.boolean(kind, kind))(builder, values[::-1])
            return builder.select(is_second, *values[::-1])

        return kind(kind, kind), emit

    return extreme


_EXTREMES = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PlainExtremes(compiler_machinery.FunctionPass):
    """Makes `min` and `max` of two numbers one instruction. Numba compiles a function for each pair of types."""

    _name = "beblid_plain_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = ir_utils.guard(ir_utils.get_definition, state.func_ir, call.func)
                if isinstance(callee, numba_ir.Global) and callee.name in _EXTREMES and len(call.args) == 2:
                    callee.value = _EXTREMES[callee.name]
        return True


class Compiler(compiler.CompilerBase):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # Collecting among the compiler's millions of objects would take a fifth of the time.
        with no_collections():
            result = super().compile_extra(function)
            result.fndesc.typemap = result.fndesc.calltypes = None
            return result

    def define_pipelines(self) -> list[Any]:
        state = self.state
        if state.library is None:
            state.library = _Kernel(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes[:] = [entry for entry in pipeline.passes if entry[0].__name__ not in _IDLE_PASSES]
        pipeline.add_pass_after(_PlainExtremes, IRProcessing)
        pipeline.finalize()
        return [pipeline]


class Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def part(function: Callable[..., Any], *, allocates: bool, inlined: bool) -> Any:
    """Let kernels call a function. It is compiled once for each set of types, whatever constants they pass."""

    @functools.cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.forceinline, flags.error_model = allocates, inlined, "numpy"
        library = _Part(context.codegen(), function.__qualname__)
        return Compiler(context.typing_context, context, library, kinds, None, flags, {}).compile_extra(function)

    class Call(templates.AbstractTemplate):
        key = function

        def generic(self, kinds: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else compiled(tuple(map(types.unliteral, kinds))).signature

    @imputils.lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.active_code_library.add_linking_library(result.library)
        return context.call_internal(builder, result.fndesc, signature, values)

    templates.infer_global(function, types.Function(Call))
    return function
