"""From text to instructions. Python's parser finds the structure; nothing is ever evaluated as Python."""

import ast
import difflib
import functools
import keyword
import math
import re
from collections.abc import Mapping

from kalmand.estimation.expressions import evaluator as op
from kalmand.estimation.expressions.graph import Graph

DEEPEST = 200

_OPERATORS = {ast.Add: op.ADD, ast.Sub: op.SUBTRACT, ast.Mult: op.MULTIPLY, ast.Div: op.DIVIDE}
_UNARY = {
    name: getattr(op, name.upper())
    for name in "sin cos tan asin acos atan sinh cosh tanh exp log sqrt abs sign floor".split()  # noqa: SIM905
}
_CHAINED = {"hypot": op.HYPOT, "min": op.MIN, "max": op.MAX}
FUNCTIONS = sorted([*_UNARY, *_CHAINED, "atan2", "pow", "log10", "log2", "ceil"])

# Keeping to these characters rules out strings, comments and subscripts before Python sees the text.
_FOREIGN = re.compile(r"[^\w\s.,+\-*/()]|(?<![\w.])[\d.]+(?![eE][+-]?\d)[^\W\d]")

Leaf = tuple[int, float]
"""The operation and operand that load a name."""


class ExpressionError(ValueError):
    def __init__(self, text: str, offset: int, cause: str) -> None:
        start = max(offset - 30, 0)
        super().__init__(f"at column {offset + 1} of {text[start : offset + 30]!r}: {cause}")


def can_be_named(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and name not in ("t", "pi")


def parse(text: str, names: Mapping[str, Leaf], graph: Graph) -> int:
    """Add an expression to the graph, and return the index of its value."""
    text = re.sub(r"\s", " ", text)
    if found := _FOREIGN.search(text):
        cure = "write ** for a power" if found[0] == "^" else "use numbers, names, + - * / ** and functions"
        if len(found[0]) > 1:
            cure = "write * between a number and a name"
        raise ExpressionError(text, found.start(), f"{found[0]!r} is not allowed; {cure}")
    margin = len(text) - len(text.lstrip())
    if reserved := next((word for word in re.finditer(r"\w+", text) if keyword.iskeyword(word[0])), None):
        raise ExpressionError(
            text, reserved.start(), f"{reserved[0]!r} is a reserved word; use only arithmetic"
        )
    try:
        tree = ast.parse(text[margin:], mode="eval")
    except SyntaxError as error:
        offset = margin + error.offset - 1 if error.offset else len(text)
        raise ExpressionError(
            text, offset, f"{error.msg.split('. ')[0]}; check operators and brackets"
        ) from None
    except (RecursionError, MemoryError, ValueError):
        raise ExpressionError(text, 0, "nested too deeply; simplify it") from None
    return _Translator(text, margin, names, graph).visit(tree.body, 0)


class _Translator:
    def __init__(self, text: str, margin: int, names: Mapping[str, Leaf], graph: Graph) -> None:
        self._text, self._margin, self._graph = text, margin, graph
        self._names = {"pi": (op.CONSTANT, math.pi), **names}

    def _error(self, node: ast.expr, cause: str) -> ExpressionError:
        before = self._text[self._margin :].encode()[: node.col_offset].decode(errors="ignore")
        return ExpressionError(self._text, self._margin + len(before), cause)

    def _unknown(self, node: ast.Name, kind: str, known: list[str]) -> ExpressionError:
        close = difflib.get_close_matches(node.id[:100], known, n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(known[:30])}"
        return self._error(node, f"unknown {kind} {node.id[:60]!r}; {cure}")

    def visit(self, node: ast.expr, depth: int) -> int:
        graph = self._graph
        if depth > DEEPEST:
            raise self._error(node, f"more than {DEEPEST} operations deep; group the terms with brackets")
        match node:
            case ast.Constant(int() | float() as value):
                if not value <= 1e300:
                    raise self._error(node, "the number is too large; keep it within 1e300")
                return graph.constant(float(value))
            case ast.Name(name):
                if name not in self._names:
                    raise self._unknown(node, "name", list(self._names))
                return graph.emit(*self._names[name])
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                inner = self.visit(operand, depth + 1)
                return inner if isinstance(sign, ast.UAdd) else graph.emit(op.SUBTRACT, graph.zero, inner)
            case ast.BinOp(left, ast.Pow(), right):
                return graph.power(self.visit(left, depth + 1), self.visit(right, depth + 1))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self.visit(left, depth + 1), self.visit(right, depth + 1)
                return graph.emit(_OPERATORS[type(operator)], *operands)
            case ast.Call(ast.Name() as function, arguments, []):
                if function.id not in FUNCTIONS:
                    raise self._unknown(function, "function", FUNCTIONS)
                return self._call(function, [self.visit(argument, depth + 1) for argument in arguments])
        raise self._error(node, "this is not arithmetic; use numbers, names, + - * / ** and functions")

    def _call(self, function: ast.Name, arguments: list[int]) -> int:
        name, graph, emit = function.id, self._graph, self._graph.emit
        wanted = 2 if name in ("atan2", "pow", *_CHAINED) else 1
        if len(arguments) < wanted or (len(arguments) > wanted and name not in _CHAINED):
            raise self._error(
                function, f"{name} takes {wanted} argument{'s' * (wanted - 1)}, not {len(arguments)}"
            )
        if name in _UNARY:
            return emit(_UNARY[name], arguments[0])
        if name in ("log10", "log2"):
            return emit(op.DIVIDE, emit(op.LOG, arguments[0]), graph.constant(math.log(int(name[3:]))))
        if name == "ceil":
            return emit(op.SUBTRACT, graph.zero, emit(op.FLOOR, emit(op.SUBTRACT, graph.zero, arguments[0])))
        if name == "pow":
            return graph.power(*arguments)
        return functools.reduce(lambda a, b: emit(_CHAINED.get(name, op.ATAN2), a, b), arguments)
