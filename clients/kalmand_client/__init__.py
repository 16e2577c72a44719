"""The Python client of kalmand."""

from kalmand_client.async_client import AsyncClient
from kalmand_client.errors import ConflictError, KalmandError, NotFoundError, RejectedError, UnavailableError
from kalmand_client.replies import (
    Cloud,
    Event,
    Gaussian,
    History,
    Innovation,
    Reading,
    Reason,
    Result,
    Status,
    Track,
)
from kalmand_client.sync_client import Client

__all__ = [
    "AsyncClient",
    "Client",
    "Cloud",
    "ConflictError",
    "Event",
    "Gaussian",
    "History",
    "Innovation",
    "KalmandError",
    "NotFoundError",
    "Reading",
    "Reason",
    "RejectedError",
    "Result",
    "Status",
    "Track",
    "UnavailableError",
]
