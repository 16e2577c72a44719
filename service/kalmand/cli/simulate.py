"""`kalmand simulate`."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from kalmand.cli.failure import fail

if TYPE_CHECKING:
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import Simulation


def simulate(
    scenario: Annotated[str, Argument(help="ships, falling-body or drift.")] = "ships",
    url: Annotated[str, Option(envvar="KALMAND_URL", help="The service to feed.")] = "http://127.0.0.1:8000",
    tracks: Annotated[int, Option(help="Objects to simulate.")] = 20,
    steps: Annotated[int, Option(help="Readings of each track.")] = 300,
    endless: Annotated[bool, Option("--endless", help="Ignore --steps and go on until Ctrl-C.")] = False,
    rate: Annotated[float, Option(help="Readings of each track per simulated second.")] = 1.0,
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
    import asyncio
    from contextlib import suppress

    from rich.console import Console

    from kalmand_client import AsyncClient, KalmandError
    from kalmand_client.simulator import SCENARIOS, Options, Simulation
    from kalmand_client.simulator.report import report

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
        client = AsyncClient(url, retry_for=retry_for)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None

    simulation = Simulation(SCENARIOS[scenario], options)
    if endless or realtime:
        until = "until Ctrl-C" if endless else f"for {steps / rate:g} s"
        typer.echo(f"Feeding {url} with {scenario} {until}.", err=True)
    try:
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(_run(simulation, client))
    except KalmandError as error:
        cure = "\nStart the service with `kalmand serve`, or name another with --url."
        fail(error.detail + (cure if error.code == "unreachable" else ""))
    finally:
        if simulation.score.statuses:
            Console().print(report(simulation))


async def _run(simulation: "Simulation", client: "AsyncClient") -> None:
    import asyncio
    import signal
    from contextlib import suppress

    async with client:
        run = asyncio.create_task(simulation.run(client))
        # A container is stopped with SIGTERM, and should print its table too. Windows has no such handlers.
        with suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, run.cancel)
        await run
