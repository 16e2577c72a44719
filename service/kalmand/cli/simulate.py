"""`kalmand simulate`."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from kalmand.cli.connecting import Key
from kalmand.cli.failure import fail

if TYPE_CHECKING:
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import Comparison, Mix, Simulation


def simulate(
    scenario: Annotated[
        str, Argument(help="ships, falling-body, drift, aircraft, bearings-only, pendulum or growth.")
    ] = "ships",
    url: Annotated[str, Option(envvar="KALMAND_URL", help="The service to feed.")] = "http://127.0.0.1:8000",
    key: Key = None,
    filters: Annotated[
        list[str] | None,
        Option(
            "--filter",
            metavar="NAME",
            help="Use this filter, such as ekf, ukf or particle. Repeat it to compare several.",
        ),
    ] = None,
    compare: Annotated[bool, Option("--compare", help="Compare the filters that suit the scenario.")] = False,
    tracks: Annotated[int, Option(help="Objects to simulate.")] = 20,
    steps: Annotated[int, Option(help="Readings of each track.")] = 300,
    endless: Annotated[bool, Option("--endless", help="Ignore --steps and go on until Ctrl-C.")] = False,
    rate: Annotated[
        float | None,
        Option(help="Readings of each track per simulated second.", show_default="the scenario's"),
    ] = None,
    realtime: Annotated[bool, Option("--realtime", help="Keep to the clock, not flat out.")] = False,
    jitter: Annotated[float, Option(help="Spread of the reading times, as a share of the period.")] = 0.0,
    dropouts: Annotated[float, Option(help="Share of readings that are lost.")] = 0.0,
    outliers: Annotated[float, Option(help="Share of readings that are 20 to 100 sd off.")] = 0.0,
    late: Annotated[float, Option(help="Share of readings that arrive late.")] = 0.0,
    late_by: Annotated[int, Option(help="The longest delay of a late reading, in periods.")] = 5,
    seed: Annotated[int, Option(help="The same seed and options give the same readings.")] = 0,
    transport: Annotated[Literal["ws", "http"], Option(help="WebSocket or HTTP.")] = "ws",
    batch: Annotated[int, Option(help="The most readings in one frame or request.")] = 500,
    prefix: Annotated[
        str | None,
        Option(
            help="Start of the track ids. Tracks of the same ids are replaced.", show_default="sim-SCENARIO-"
        ),
    ] = None,
    retry_for: Annotated[float, Option(min=0, help="Seconds to wait for a service that is down.")] = 60.0,
) -> None:
    """Feed a service with simulated sensors, and report its error against the truth."""
    from rich.console import Console

    from kalmand_client import AsyncClient
    from kalmand_client.simulator import SCENARIOS, Comparison, Options, Simulation
    from kalmand_client.simulator.report import comparison_report, report

    if scenario not in SCENARIOS:
        raise typer.BadParameter(f"there is no scenario {scenario!r}; choose from {', '.join(SCENARIOS)}")
    try:
        options = Options(
            tracks=tracks,
            steps=None if endless else steps,
            rate=rate,
            jitter=jitter,
            dropouts=dropouts,
            outliers=outliers,
            late=late,
            late_by=late_by,
            seed=seed,
            transport=transport,
            realtime=realtime,
            batch=batch,
            prefix=prefix,
        )
        chosen = SCENARIOS[scenario]
        names = [*(chosen.compared if compare else ()), *(filters or ())]
        job = Comparison(chosen, options, names) if names else Simulation(chosen, options)
        client = AsyncClient(url, key=key, retry_for=retry_for)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None

    first = job.simulations[0] if isinstance(job, Comparison) else job
    if endless or realtime:
        until = "until Ctrl-C" if endless else f"for {steps / first.rate:g} s"
        typer.echo(f"Feeding {url} with {scenario} {until}.", err=True)
    try:
        feed(job, client)
    finally:
        if first.score.statuses:
            Console().print(comparison_report(job) if isinstance(job, Comparison) else report(job))


def feed(job: "Simulation | Comparison | Mix", client: "AsyncClient") -> None:
    """Run the job to its end, or until Ctrl-C or SIGTERM."""
    import asyncio
    from contextlib import suppress

    from kalmand_client import KalmandError

    try:
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(_run(job, client))
    except KalmandError as error:
        cure = "\nStart the service with `kalmand serve`, or name another with --url."
        fail(error.detail + (cure if error.code == "unreachable" else ""))


async def _run(job: "Simulation | Comparison | Mix", client: "AsyncClient") -> None:
    import asyncio
    import signal
    from contextlib import suppress

    async with client:
        run = asyncio.create_task(job.run(client))
        # A container is stopped with SIGTERM, and should print its table too. Windows has no such handlers.
        with suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, run.cancel)
        await run
