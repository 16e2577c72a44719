"""Every error as an RFC 9457 problem object."""

from http import HTTPStatus

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError, ValidationException, WebSocketRequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from kalmand.api import methods
from kalmand.problems import Problem, quote
from kalmand.storage.base import StoreError

MEDIA_TYPE = "application/problem+json"


def encode(problem: Problem) -> bytes:
    title = HTTPStatus(problem.status).phrase
    return orjson.dumps(
        {
            "type": "about:blank",
            "title": title,
            "status": problem.status,
            "code": problem.code,
            "detail": problem.detail,
        }
    )


def respond(problem: Problem) -> Response:
    headers = {"Retry-After": "1"} if problem.status in (429, 503) else None
    return Response(encode(problem), problem.status, headers, MEDIA_TYPE)


def respond_to_fault() -> Response:
    return respond(
        Problem("The request failed, through a fault in kalmand that its log describes", "internal", 500)
    )


def cut_short() -> Problem:
    return Problem("body: the connection closed before its end; send it again", "invalid", 400)


def from_validation(error: ValidationException) -> Problem:
    details = (
        f"{each['loc'][1]}: {each['msg'].lower()}, but got {quote(each['input'])}" for each in error.errors()
    )
    return Problem("; ".join(details))


def install(app: FastAPI) -> None:
    @app.exception_handler(Problem)
    async def known(request: Request, problem: Problem) -> Response:
        request.scope["problem"] = problem
        return respond(problem)

    @app.exception_handler(RequestValidationError)
    @app.exception_handler(WebSocketRequestValidationError)
    async def bad_parameter(_request: Request, error: ValidationException) -> Response:
        return respond(from_validation(error))

    @app.exception_handler(HTTPException)
    async def bad_route(request: Request, error: HTTPException) -> Response:
        code = HTTPStatus(error.status_code).name.lower()
        detail = f"path: there is no {request.method} {quote(request.url.path)}; /docs lists the routes"
        response = respond(Problem(detail, code, error.status_code))
        if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            response.headers["Allow"] = methods.allowed(request)
        return response

    @app.exception_handler(StoreError)
    async def bad_store(_request: Request, error: StoreError) -> Response:
        return respond(Problem(str(error), "unavailable", 503))

    @app.exception_handler(Exception)
    async def unexpected(_request: Request, _error: Exception) -> Response:
        """The server logs it afterwards."""
        return respond_to_fault()

    @app.exception_handler(ClientDisconnect)
    async def gone(_request: Request, _error: ClientDisconnect) -> Response:
        return respond(cut_short())
