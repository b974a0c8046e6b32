"""Turning LLVM's text into machine code for this processor."""

import ctypes
from functools import cache, lru_cache
from typing import NamedTuple

import llvmlite.binding as llvm

from .._arrays import Array
from .loop import ENTRY

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class Processor(NamedTuple):
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")


@cache
def host() -> Processor:
    """The one that Numba compiles for, so NUMBA_CPU_NAME and NUMBA_CPU_FEATURES apply here too."""
    from numba.core.registry import cpu_target

    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return Processor(name, features)


class Compiled:
    """Machine code, valid at `address` while this object lives.

    `cost` is a rough count of its arithmetic operations for one member.
    """

    def __init__(self, text: str, cost: int, processor: Processor) -> None:
        module = llvm.parse_assembly(text)
        module.triple = llvm.get_process_triple()
        module.verify()
        # The text is already as wanted, so no optimiser runs: only the code generator.
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            cpu=processor.name, features=processor.features, opt=1, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        self.cost = cost

    def run(self, call: Array) -> None:
        _SIGNATURE(self.address)(None, None, call.ctypes.data)


@lru_cache(maxsize=64)
def compile_text(text: str, cost: int, processor: Processor) -> Compiled:
    return Compiled(text, cost, processor)
