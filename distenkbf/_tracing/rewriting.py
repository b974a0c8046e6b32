"""A function's code with hooks wherever Python would not ask a recording what to do.

    f(x)    becomes    __callee__(f)(x)
    c[i]    becomes    __container__(c)[i]
    m @ x   becomes    __matrix__(m) @ x

This reaches int(t), table[k] and self.spline(t) however the function comes by them. It needs the
source, which is used only if it compiles to the very code that is running.
"""

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType

CALLEE, CONTAINER, MATRIX = "__callee__", "__container__", "__matrix__"


def hooked_code(function: FunctionType) -> CodeType:
    """The code with hooks, or as it is if its source cannot be had."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    # A notebook compiles each statement by itself, which may give other instructions.
    for by_statement in (False, True):
        if code in (hooked := _hooked_codes(code.co_filename, source, by_statement)):
            return hooked[code]
    return code


@lru_cache(maxsize=32)
def _hooked_codes(filename: str, source: str, by_statement: bool) -> dict[CodeType, CodeType]:
    codes: dict[CodeType, CodeType] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            for unit in [ast.Module([own], []) for own in tree.body] if by_statement else [tree]:
                plain = compile(unit, filename, "exec", dont_inherit=True)
                hooked = compile(_Hooks().visit(unit), filename, "exec", dont_inherit=True)
                codes.update(zip(_nested(plain), _nested(hooked), strict=True))
    except (SyntaxError, ValueError, RecursionError):
        return {}
    return codes


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _through(hook: str, node: ast.expr) -> ast.expr:
    name = ast.copy_location(ast.Name(hook, ast.Load()), node)
    return ast.copy_location(ast.Call(name, [node], []), node)


class _Hooks(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        node.func = _through(CALLEE, node.func)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.Subscript:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load) and not isinstance(node.slice, ast.Constant):
            node.value = _through(CONTAINER, node.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.MatMult):
            node.left = _through(MATRIX, node.left)
        return node
