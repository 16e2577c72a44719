"""The changes between two OpenAPI documents that would break a client of the older one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

Node = dict[str, Any]

_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_RULES = ("pattern", "format", "multipleOf", "uniqueItems", "propertyNames", "allOf", "not")


def breaking(old: Node, new: Node) -> list[str]:
    requests, replies = _Comparison(old, new, sent=True), _Comparison(old, new, sent=False)
    found: list[str] = []
    for path, methods in old["paths"].items():
        for method, before in methods.items():
            where = f"{method.upper()} {path}"
            if (after := new["paths"].get(path, {}).get(method)) is None:
                found.append(f"{where} is gone")
                continue
            if before.get("operationId") != after.get("operationId"):
                found.append(f"{where} has another operationId")
            found += requests.schemas(_parameters(before), _parameters(after), f"{where} parameters")
            body, new_body = before.get("requestBody", {}), after.get("requestBody", {})
            if new_body.get("required") and not body.get("required"):
                found.append(f"{where} body is newly required")
            found += requests.contents(body, new_body, f"{where} body")
            for status, reply in before["responses"].items():
                if status in after["responses"]:
                    found += replies.contents(reply, after["responses"][status], f"{where} {status}")
                else:
                    found.append(f"{where} {status} is gone")
    return found


def _parameters(operation: Node) -> Node:
    named = {f"{it['in']}.{it['name']}": it for it in operation.get("parameters", [])}
    return {
        "properties": {name: it["schema"] for name, it in named.items()},
        "required": [name for name, it in named.items() if it.get("required")],
    }


def _branches(document: Node, schema: Node) -> list[Node]:
    if "$ref" in schema:
        return _branches(document, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
    if options := schema.get("anyOf") or schema.get("oneOf"):
        shared = {name: schema[name] for name in (*_FLOORS, *_CEILINGS, *_RULES) if name in schema}
        return [branch | shared for option in options for branch in _branches(document, option)]
    return [schema]


def _covers(wide: Node, narrow: Node) -> bool:
    kind = narrow.get("type")
    return wide.get("type") in (None, kind, "number" if kind == "integer" else kind)


def _values(schema: Node) -> list[Any] | None:
    return [schema["const"]] if "const" in schema else schema.get("enum")


@dataclass
class _Comparison:
    """What a client sends may only widen. What it gets may gain fields and values, but no new type."""

    old: Node
    new: Node
    sent: bool

    def contents(self, before: Node, after: Node, where: str) -> Iterator[str]:
        for media, content in before.get("content", {}).items():
            if media in after.get("content", {}):
                yield from self.schemas(
                    content.get("schema", {}), after["content"][media].get("schema", {}), where
                )
            else:
                yield f"{where} as {media} is gone"

    def schemas(self, before: Node, after: Node, where: str, within: tuple[str, ...] = ()) -> Iterator[str]:
        if reference := before.get("$ref"):
            if reference in within:
                return
            within = (*within, reference)
        if self.sent and "default" in before and before["default"] != after.get("default"):
            yield f"{where} has another default"
        olds, news = _branches(self.old, before), _branches(self.new, after)
        for old in olds:
            alike = [new for new in news if _covers(new, old) or (not self.sent and _covers(old, new))]
            if alike:
                yield from min((list(self._branch(old, new, where, within)) for new in alike), key=len)
            elif self.sent or old.get("type") != "null":
                yield f"{where} can no longer be {old.get('type', 'anything')}"
        for new in news:
            if not self.sent and not any(_covers(old, new) for old in olds):
                yield f"{where} can now be {new.get('type', 'anything')}"

    def _branch(self, old: Node, new: Node, where: str, within: tuple[str, ...]) -> Iterator[str]:
        if (allowed := _values(new)) is not None:
            lost = [it for it in _values(old) or ["any value"] * self.sent if it not in allowed]
            yield from (f"{where} can no longer be {it}" for it in lost)
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.schemas(schema, new["properties"][name], f"{where}.{name}", within)
            else:
                yield f"{where}.{name} is gone"
        for part in ("items", "additionalProperties"):
            before: Node | bool = {} if old.get(part, True) is True else old[part]
            after: Node | bool = {} if new.get(part, True) is True else new[part]
            if isinstance(before, dict) and isinstance(after, dict) and (before or after):
                yield from self.schemas(before, after, f"{where}[]", within)
            elif self.sent and after is False and before is not False:
                yield f"{where} takes no further members"
        required, now_required = set(old.get("required", [])), set(new.get("required", []))
        if not self.sent:
            yield from (f"{where}.{name} may be left out" for name in sorted(required - now_required))
            return
        yield from (f"{where}.{name} is newly required" for name in sorted(now_required - required))
        narrowed = [it for it in _FLOORS if new.get(it, -math.inf) > old.get(it, -math.inf)]
        narrowed += [it for it in _CEILINGS if new.get(it, math.inf) < old.get(it, math.inf)]
        narrowed += [it for it in _RULES if it in new and new[it] != old.get(it)]
        yield from (f"{where} is narrowed by {it}" for it in narrowed)
