"""The client for asyncio programs. The blocking client runs this one."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import aclosing
from functools import partial
from typing import Any, Literal, Self, TypeVar

from numpy.typing import ArrayLike

from kalmand_client._encoding import Measurement, Time, encode, encode_batch, stamped
from kalmand_client._lookup import states_now, states_of
from kalmand_client._pipeline import Pipeline
from kalmand_client._sending import ids_of, send_table
from kalmand_client._subscription import events
from kalmand_client._transport import Transport, path_of
from kalmand_client._whole_column import add_cure, check_one_reading
from kalmand_client.errors import KalmandError
from kalmand_client.frames import table_of
from kalmand_client.replies import (
    Cloud,
    Event,
    Fit,
    Forecast,
    Gaussian,
    History,
    Information,
    Result,
    Status,
    Track,
)
from kalmand_client.results import Results

DEFAULT_URL = "http://127.0.0.1:8000"
HISTORY_PAGE = 10_000

Batch = Iterable[Measurement]
Regressors = ArrayLike | Mapping[str, float]
Reply = Literal["full", "filtered", "ack"]
T = TypeVar("T")


class AsyncClient:
    """A connection to a kalmand service.

    `timeout` is the seconds to wait for one reply. `retry_for` is the seconds to keep trying while the
    service is unreachable or overloaded, before `UnavailableError` is raised: 0 for no retries, `math.inf`
    for no end. `key` is for a service that has keys; the default is the variable KALMAND_KEY.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        key: str | None = None,
        timeout: float = 30.0,
        retry_for: float = 60.0,
    ) -> None:
        self._transport = Transport(url, key, timeout, retry_for)

    @property
    def url(self) -> str:
        return self._transport.url

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()

    async def healthy(self) -> bool:
        """Whether the service is alive. Asks once, and never raises."""
        return await self._transport.answers("/healthz")

    async def ready(self) -> bool:
        """Whether the service can take measurements. Asks once, and never raises."""
        return await self._transport.answers("/readyz")

    async def status(self) -> Status:
        """The service's version, uptime and counts."""
        return Status(await self._transport.request("GET", "/v1/status"))

    async def create_track(
        self, track: str | int, config: Mapping[str, Any], *, replace: bool = False
    ) -> Track:
        """Create a track. If it exists with another config, replace it or raise `ConflictError`."""
        query = {"replace": "true" if replace else None}
        return Track(await self._transport.request("PUT", path_of("tracks", track), query, encode(config)))

    async def patch_track(self, track: str | int, changes: Mapping[str, Any]) -> Track:
        """Change a track's config by a JSON merge patch, in which None removes a field. The history stays."""
        return Track(await self._transport.request("PATCH", path_of("tracks", track), body=encode(changes)))

    async def track(self, track: str | int) -> Track:
        """The track's config, status, counts and estimates."""
        return Track(await self._transport.request("GET", path_of("tracks", track)))

    async def tracks(self, prefix: str | None = None) -> list[Track]:
        """All tracks, or those whose ids start with `prefix`."""
        pages = self._transport.pages("/v1/tracks", {"prefix": prefix})
        return [Track(item) async for page in pages for item in page]

    async def delete_track(self, track: str | int) -> None:
        """Delete a track and its history."""
        await self._transport.request("DELETE", path_of("tracks", track))

    async def delete_tracks(self, prefix: str) -> int:
        """Delete every track whose id begins with a prefix, and return how many there were."""
        return int((await self._transport.request("DELETE", "/v1/tracks", {"prefix": prefix}))["deleted"])

    async def set_profile(self, name: str, config: Mapping[str, Any]) -> None:
        """Create or change a named config. Tracks that exist keep theirs."""
        await self._transport.request("PUT", path_of("profiles", name), body=encode(config))

    async def profile(self, name: str) -> dict[str, Any]:
        """The config of a profile."""
        config: dict[str, Any] = (await self._transport.request("GET", path_of("profiles", name)))["config"]
        return config

    async def profiles(self) -> dict[str, dict[str, Any]]:
        """The config of every profile, by name."""
        pages = self._transport.pages("/v1/profiles", {})
        return {item["name"]: item["config"] async for page in pages for item in page}

    async def delete_profile(self, name: str) -> None:
        """Delete a profile. Tracks made from it go on."""
        await self._transport.request("DELETE", path_of("profiles", name))

    async def send(
        self,
        track: str | int,
        z: ArrayLike | Iterable[float | None] | None,
        *,
        t: Time | None = None,
        sensor: str | None = None,
        R: ArrayLike | None = None,
        H: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        u: ArrayLike | None = None,
        regressors: Regressors | None = None,
        profile: str | None = None,
        reply: Reply = "full",
    ) -> Result:
        """Send one measurement, or raise `RejectedError`. NaN or None in `z` is a missing component."""
        await check_one_reading(self._transport, track, z, t, sensor, profile)
        optional = {"t": t, "sensor": sensor, "R": R, "H": H, "origin": origin, "u": u}
        body = encode(stamped({"track": track, "z": z, **_given(**optional, regressors=regressors)}))
        query = {"profile": profile, "reply": reply}
        try:
            return Result(await self._transport.request("POST", "/v1/measurements", query, body))
        except KalmandError as error:
            add_cure(error, z)
            raise

    async def send_batch(self, batch: Batch, *, profile: str | None = None, reply: Reply = "full") -> Results:
        """Send measurements (dicts) in one request. A rejected one has a Result that says so."""
        query = {"profile": profile, "reply": reply}
        results = await self._transport.request("POST", "/v1/measurements", query, encode_batch(batch))
        return Results(map(Result, results), lookup=partial(states_now, self._transport))

    async def send_frame(
        self,
        z: Any,
        *,
        track: str | int | None = None,
        t: Any = None,
        by: Any = None,
        columns: Any = None,
        sensor: Any = None,
        R: Any = None,
        H: Any = None,
        origin: Any = None,
        u: Any = None,
        regressors: Any = None,
        profile: str | None = None,
        reply: Reply = "full",
    ) -> Results:
        """Send one reading a row, from an array, a list, or a pandas or Polars series or frame.

        The rows go to `track`, or to a track for each value of `by`. `t`, `by`, `columns` and the fields name
        columns, or have one element a row. Without times the rows are 0, 1, 2, …, which only a track with no
        steps takes. They are sent in time order, and the Results are in the order of the rows.
        """
        fields = {"sensor": sensor, "R": R, "H": H, "origin": origin, "u": u, "regressors": regressors}
        table = table_of(z, t=t, by=by, columns=columns, **fields)
        ids = ids_of(table, track)
        results = await send_table(self._transport, table, ids, profile, reply)
        return Results(
            results,
            form=table.form,
            labels=dict(zip(ids, table.track_ids or [track], strict=True)),
            states=None if reply == "ack" else await states_of(self._transport, ids),
            lookup=partial(states_now, self._transport),
        )

    def stream(
        self,
        batches: Iterable[Batch] | AsyncIterable[Batch],
        *,
        profile: str | None = None,
        reply: Reply = "full",
        in_flight: int = 4,
    ) -> AsyncGenerator[list[Result], None]:
        """Send batches over WebSocket, up to `in_flight` ahead, and yield the Results of each in order.

        After a lost connection, the batches that were not answered are sent again.
        """
        if in_flight < 1:
            raise ValueError(f"in_flight must be at least 1, not {in_flight}")
        source = batches if isinstance(batches, AsyncIterable) else _asynchronously(batches)
        pipeline = Pipeline(self._transport, {"profile": profile, "reply": reply}, in_flight)
        return pipeline.run(source)

    async def state(self, track: str | int, at: Time | None = None) -> Gaussian:
        """The estimate at any time, given all data: smoothed before the newest step, predicted after it."""
        return Gaussian(await self._transport.request("GET", path_of("tracks", track) + "/state", {"at": at}))

    async def information(self, track: str | int, at: Time | None = None) -> Information:
        """The same as `state` in the information form, which a config's `initial` takes too."""
        query = {"at": at, "form": "information"}
        return Information(await self._transport.request("GET", path_of("tracks", track) + "/state", query))

    async def history(
        self,
        track: str | int,
        kind: Literal["filtered", "smoothed"] = "filtered",
        *,
        start: Time | None = None,
        end: Time | None = None,
        last: int | None = None,
        readings: bool = False,
        width: int | None = None,
    ) -> History:
        """The estimates at all steps from `start` to `end`, or at the `last` of those, as arrays.

        `width` thins them for a chart of that many columns, and keeps the peaks and outliers.
        """
        pages = [page async for page in self._history(track, kind, start, end, last, readings, width)]
        return History.joined([page for page in pages if len(page)] or pages)

    async def history_pages(
        self,
        track: str | int,
        kind: Literal["filtered", "smoothed"] = "filtered",
        *,
        start: Time | None = None,
        end: Time | None = None,
        last: int | None = None,
        readings: bool = False,
    ) -> AsyncGenerator[History, None]:
        """The same as `history` a page at a time, for a track too long to hold at once."""
        async with aclosing(self._history(track, kind, start, end, last, readings)) as pages:
            async for page in pages:
                if len(page):
                    yield page

    async def _history(
        self,
        track: str | int,
        kind: str,
        start: Time | None,
        end: Time | None,
        last: int | None,
        readings: bool,
        width: int | None = None,
    ) -> AsyncGenerator[History, None]:
        query = {"kind": kind, "from": start, "to": end, "last": last, "limit": HISTORY_PAGE, "width": width}
        query["readings"] = "true" if readings else None
        route = path_of("tracks", track) + "/history"
        # Pages do not name the states. Asked for meanwhile, the names add no round trip.
        names = asyncio.create_task(states_of(self._transport, [str(track)]))
        try:
            while True:
                packed = self._transport.takes_arrays and not readings
                try:
                    async for page in self._transport.pages(
                        route, query | {"format": "msgpack" if packed else None}
                    ):
                        yield History.of(page, readings, (await names).get(str(track)))
                    return
                except KalmandError as error:
                    if not (packed and error.detail.startswith("format:")):
                        raise
                    self._transport.takes_arrays = False
        finally:
            names.cancel()

    async def particles(
        self,
        track: str | int,
        *,
        at: Time | None = None,
        limit: int | None = None,
        quantiles: Iterable[float] = (),
    ) -> Cloud:
        """A particle filter's cloud, resampled if it has more than `limit` particles, and its quantiles.

        Before the newest step it is smoothed. Raises `ConflictError` if the track has no cloud yet.
        """
        query = {"at": at, "limit": limit, "quantile": tuple(map(float, quantiles)) or None}
        return Cloud(await self._transport.request("GET", path_of("tracks", track) + "/particles", query))

    async def forecast(
        self,
        track: str | int,
        at: Time | None = None,
        *,
        sensor: str | None = None,
        regressors: Regressors | None = None,
        origin: ArrayLike | None = None,
        H: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> Forecast:
        """What a sensor would read at any time, given all data. With `R=0`, its noise is left out."""
        arrays = _given(regressors=regressors, origin=origin, H=H, R=R)
        query = {"at": at, "sensor": sensor} | {
            name: encode(value).decode() for name, value in arrays.items()
        }
        return Forecast(await self._transport.request("GET", path_of("tracks", track) + "/forecast", query))

    async def pin(self, track: str | int, t: Time) -> Gaussian:
        """Keep refining the estimate at `t`, which full Results then carry in `pinned`."""
        route = path_of("tracks", track) + "/pins"
        return Gaussian(await self._transport.request("POST", route, body=encode({"t": t})))

    async def unpin(self, track: str | int, t: Time) -> None:
        """Remove a pin, or raise `NotFoundError`."""
        await self._transport.request("DELETE", path_of("tracks", track) + "/pins", {"t": t})

    async def fit(
        self,
        track: str | int,
        parameters: str | Iterable[str] | None = None,
        *,
        method: Literal["mle", "em", "mcmc"] = "mle",
        apply: bool = False,
        readings: int | None = None,
        seconds: float = 20.0,
        priors: Mapping[str, Mapping[str, Any]] | None = None,
        seed: int | None = None,
        truth: Iterable[Mapping[str, Any]] | None = None,
    ) -> Fit:
        """Fit `parameters` (by default the noise) to the latest `readings`, searching for up to `seconds`.

        With `apply`, a fit that converges becomes the track's config. `priors` and `seed` are for mcmc.
        Each of `truth` has a `t` and its known `state`.
        """
        if parameters is not None:
            parameters = [parameters] if isinstance(parameters, str) else list(parameters)
        asked = _given(parameters=parameters, method=method, apply=apply, readings=readings, seconds=seconds)
        asked |= _given(priors=priors, seed=seed, truth=None if truth is None else list(truth))
        route = path_of("tracks", track) + "/fit"
        return Fit(await self._transport.request("POST", route, body=encode(asked), work=max(seconds, 0)))

    async def diagnostics(self, track: str | int, *, last: int | None = None) -> dict[str, Any]:
        """How well the config suits the `last` readings, for each sensor, with advice."""
        route = path_of("tracks", track) + "/diagnostics"
        report: dict[str, Any] = await self._transport.request("GET", route, {"last": last})
        return report

    async def analyze(
        self,
        config: Mapping[str, Any],
        dt: float | None = None,
        truth: Mapping[str, Any] | None = None,
        *,
        frequencies: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Stability, observability, steady state and response at gaps of `dt`; the error under `truth`."""
        body = encode(_given(config=config, dt=dt, truth=truth, frequencies=frequencies))
        report: dict[str, Any] = await self._transport.request("POST", "/v1/analyze", body=body)
        return report

    def subscribe(
        self, *tracks: str | int, prefix: str | None = None, max_rate: float | None = None
    ) -> AsyncGenerator[Event, None]:
        """Yield the current state of the tracks (all, if none is named), and then their changes.

        After a lost connection it starts again from the current state.
        """
        query = {"track": tracks or None, "prefix": prefix, "max_rate": max_rate}
        return events(self._transport, query)


def _given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


async def _asynchronously(items: Iterable[T]) -> AsyncIterator[T]:
    for item in items:
        yield item
