"""Those of Numba's passes that kernels need, with no question put to its type system twice."""

from types import CodeType
from typing import Any

from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass

from .lowering import Lowering


class RememberingTypes:
    """A typing context that keeps its answers. Numba tries every overload again at every use."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._answers: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        question = function, tuple(arguments), tuple(dict(keywords).items())
        if (answer := self._answers.get(question)) is None:
            answer = self._context.resolve_function_type(function, arguments, keywords)
            self._answers[question] = answer
        return answer

    def resolve_getattr(self, kind: Any, name: str) -> Any:
        if (answer := self._answers.get((kind, name))) is None:
            answer = self._answers[kind, name] = self._context.resolve_getattr(kind, name)
        return answer


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lower(typed_passes.NativeLowering):
    _name = "distenkbf_lowering"
    lowering_class = Lowering


class _Passes(PassManager):
    _ENFORCING = False  # It would analyse the whole function again after every pass.


class Pipeline(compiler.CompilerBase):
    """It leaves out what serves generators, array expressions, reference counts and debuggers."""

    def define_pipelines(self) -> list[PassManager]:
        has_closures = any(isinstance(c, CodeType) for c in self.state.func_id.code.co_consts)
        passes = _Passes("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            *[untyped_passes.InlineClosureLikes] * has_closures,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.InlineOverloads,
            _Lower,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]
