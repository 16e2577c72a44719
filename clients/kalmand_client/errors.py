"""The exceptions of the client, and which reply raises which."""

from collections.abc import Mapping
from typing import Any

import orjson


class KalmandError(Exception):
    """The service refused a request, or could not be reached.

    `code` is for programs and `detail` for people. `status` is the HTTP status, if there was one,
    and `raw` is the whole reply.
    """

    def __init__(
        self, code: str, detail: str, status: int | None = None, raw: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail
        self.status = status
        self.raw = raw or {}

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


class AccessError(KalmandError):
    """The key is missing or unknown (status 401), or the request is not allowed (403)."""


class NotFoundError(KalmandError):
    """There is no such track or profile."""


class ConflictError(KalmandError):
    """The request contradicts what exists, such as a track with another config."""


class RejectedError(KalmandError):
    """A single measurement was rejected, and changed nothing."""


class UnavailableError(KalmandError):
    """The service stayed unreachable or overloaded for as long as the client would retry."""


_BY_STATUS: dict[int, type[KalmandError]] = {
    401: AccessError,
    403: AccessError,
    404: NotFoundError,
    409: ConflictError,
    429: UnavailableError,
    503: UnavailableError,
    # A proxy answers with these two while the service behind it restarts.
    502: UnavailableError,
    504: UnavailableError,
}


def from_problem(problem: Mapping[str, Any], status: int | None = None) -> KalmandError:
    """The exception for an RFC 9457 problem object, or for a rejected Result."""
    if problem.get("status") == "rejected":
        return RejectedError(problem["reason"]["code"], problem["reason"]["message"], status, problem)
    status = status or problem.get("status")
    detail = problem.get("detail") or problem.get("title") or f"the service answered with status {status}"
    kind = _BY_STATUS.get(status or 0, KalmandError)
    return kind(problem.get("code", f"http_{status}"), str(detail), status, problem)


def from_response(status: int, body: bytes) -> KalmandError:
    """The exception for an HTTP error, whose body may come from a proxy and be anything."""
    try:
        problem = orjson.loads(body)
    except orjson.JSONDecodeError:
        problem = None
    return from_problem(problem if isinstance(problem, dict) else {}, status)
