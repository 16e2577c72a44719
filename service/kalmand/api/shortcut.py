"""Taking measurements straight to their handler. For one, the framework costs as much as the rest."""

import functools
import re

from fastapi import FastAPI
from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Receive, Scope, Send

from kalmand.api import errors, ingest
from kalmand.api.requests import DETAILS
from kalmand.problems import Problem

_ROUTE = re.compile(r"/v1/(?:tracks/([^/]+)/)?measurements")


@functools.lru_cache(256)
def _parameters(query: bytes) -> tuple[str, str | None]:
    given = QueryParams(query)
    return given.get("reply", "full"), given.get("profile")


class Shortcut:
    """Any other request, and one whose parameters are wrong, goes the long way."""

    def __init__(self, app: ASGIApp, root: FastAPI) -> None:
        self._app, self._root = app, root

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        found = scope.get("method") == "POST" and _ROUTE.fullmatch(scope["path"])
        reply, profile = _parameters(scope["query_string"]) if found else (None, None)
        if not found or reply not in DETAILS:
            await self._app(scope, receive, send)
            return
        scope["app"] = self._root
        try:
            response = await ingest.answer(Request(scope, receive), found[1], reply, profile)
        except Problem as problem:
            response = errors.respond(problem)
        except ClientDisconnect:
            response = errors.respond(errors.cut_short())
        except Exception:
            await errors.respond_to_fault()(scope, receive, send)
            raise
        await response(scope, receive, send)


def install(app: FastAPI) -> None:
    build = app.build_middleware_stack
    app.build_middleware_stack = lambda: Shortcut(build(), app)  # type: ignore[method-assign]
