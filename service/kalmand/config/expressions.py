"""Compiling a config's expressions."""

from collections.abc import Iterable, Mapping

from kalmand.config.limits import Limits
from kalmand.estimation.expressions import evaluator, parser
from kalmand.estimation.expressions.graph import Graph, TooLargeError
from kalmand.estimation.spec import Program
from kalmand.problems import Problem, quote

Names = dict[str, parser.Leaf]


def declare(names: Names, leaves: Iterable[tuple[str, parser.Leaf]], field: str) -> Names:
    names = dict(names)
    for name, leaf in leaves:
        if not parser.can_be_named(name):
            cure = "use letters, digits and _, but not t, pi or a word such as lambda or in"
            raise Problem(f"{field}: {quote(name)} cannot be a name in an expression; {cure}")
        if name in names:
            raise Problem(f"{field}: {quote(name)} is already a name; give each its own")
        names[name] = leaf
    return names


def state_names(states: list[str]) -> Names:
    return {name: (evaluator.STATE, i) for i, name in enumerate(states)} | {"t": (evaluator.GIVEN, 0)}


def with_params(names: Names, params: Mapping[str, float] | None, field: str) -> Names:
    return declare(
        names, ((name, (evaluator.CONSTANT, value)) for name, value in (params or {}).items()), field
    )


def build(texts: list[str], names: Names, n: int, field: str, limits: Limits | None) -> Program:
    if limits:
        limits.check("expression", field, sum(map(len, texts)))
    graph, outputs = Graph(), []
    try:
        for text in texts:
            outputs += [parser.parse(text, names, graph)]
        return graph.program(outputs, n)
    except parser.ExpressionError as error:
        raise Problem(f"{field}.{len(outputs)}: {error}") from None
    except TooLargeError:
        raise Problem(f"{field}: the derivatives take too many operations; simplify it", "limit") from None
