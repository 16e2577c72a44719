"""The Python client of kalmand."""

from kalmand_client.async_client import AsyncClient
from kalmand_client.errors import (
    AccessError,
    ConflictError,
    KalmandError,
    NotFoundError,
    RejectedError,
    UnavailableError,
)
from kalmand_client.replies import (
    Cloud,
    Event,
    Fit,
    Forecast,
    Gaussian,
    History,
    Innovation,
    Learned,
    Reading,
    Reason,
    Result,
    Status,
    Track,
)
from kalmand_client.sync_client import Client

__all__ = [
    "AccessError",
    "AsyncClient",
    "Client",
    "Cloud",
    "ConflictError",
    "Event",
    "Fit",
    "Forecast",
    "Gaussian",
    "History",
    "Innovation",
    "KalmandError",
    "Learned",
    "NotFoundError",
    "Reading",
    "Reason",
    "RejectedError",
    "Result",
    "Status",
    "Track",
    "UnavailableError",
]
