"""From a Python function to object code: Numba types and lowers it, and LLVM runs once.

Left to itself, Numba optimises every function three times and makes machine code for every
helper, though a helper is only ever inlined.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, config, registry
from numba.core.targetconfig import ConfigStack

from .pipeline import Pipeline, RememberingTypes

_LEVEL = 3


class _Unoptimised(codegen.JITCodeLibrary):
    """Linked LLVM code, which goes no further."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def add_linking_library(self, library: Any) -> None:
        # Kernels never allocate, so they need none of Numba's runtime.
        if library.name != "nrt":
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _context() -> Any:
    """Making it tells LLVM of the C functions that Numba's code calls."""
    return registry.cpu_target.target_context


@functools.cache
def _types() -> Any:
    return RememberingTypes(_context().typing_context)


def lowered(function: Callable[..., Any], arguments: Any, result: Any = None) -> Any:
    """Numba's result for a function. Without a `result` type it is a helper, to be inlined."""
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.forceinline = False, result is None
    flags.error_model = "numpy"  # NaN and inf keep their meaning.
    context = _context()
    library = _Unoptimised(context.codegen(), function.__qualname__)
    with ConfigStack().enter(flags):
        return compiler.compile_extra(
            _types(), context, function, arguments, result, flags, {}, library, Pipeline
        )


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes so many objects that looking for garbage among them costs a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def object_code(function: Callable[..., Any], signature: Any, name: str, vectorises: bool) -> bytes:
    """Machine code that defines `name` and nothing else."""
    with _without_collection():
        found = lowered(function, signature.args, signature.return_type)
    found.library._ensure_finalized()
    module = found.library._final_module
    module.get_function(found.fndesc.llvm_func_name).name = name
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != name:
            value.linkage = "internal"
    machine = _context().codegen()._tm
    tuning = binding.create_pipeline_tuning_options(speed_level=_LEVEL)
    # Loops over members are vectorised by hand. The rest are short, and would only grow.
    tuning.loop_vectorization, tuning.slp_vectorization = vectorises, False
    passes = binding.create_pass_builder(machine, tuning)
    # A long loop body is one chain of latencies, so two go side by side. The option is global.
    binding.set_option("", f"--force-vector-interleave={2 * vectorises}")
    try:
        passes.getModulePassManager().run(module, passes)
    finally:
        binding.set_option("", "--force-vector-interleave=0")
    return bytes(machine.emit_object(module))


@functools.cache
def settings() -> str:
    """Whatever shapes machine code, other than its source: the processor, and Numba's switches."""
    switches = [getattr(config, name) for name in ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")]
    return repr((_context().codegen().magic_tuple(), switches))


def load(code: bytes, name: str) -> int:
    """The address of the function that some object code defines, for the life of the process."""
    engine = _context().codegen()._engine._ee
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))
