"""`kalmand demo`."""

from typing import Annotated

import typer

from kalmand.cli.failure import fail


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65535, envvar="KALMAND_PORT", help="The port; 0 picks a free one.")
    ] = 8000,
) -> None:
    """Run the service in memory, with a simulated fleet of ships feeding it."""
    from kalmand import server
    from kalmand_client import KalmandError

    try:
        server.run(_run(port))
    except server.ServerError as error:
        fail(str(error))
    except KalmandError as error:
        fail(f"the simulator stopped: {error.detail}")


async def _run(port: int) -> None:
    import asyncio

    from rich.console import Console

    from kalmand.server import running
    from kalmand.settings import Settings
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import SCENARIOS, Options, Simulation
    from kalmand_client.simulator.report import report

    options = Options(steps=None, realtime=True, jitter=0.3, dropouts=0.05, outliers=0.01, late=0.03)
    simulation = Simulation(SCENARIOS["ships"], options)
    settings = Settings(host="127.0.0.1", port=port, memory=True)
    async with running(settings) as server, AsyncClient(server.url) as client:
        typer.echo(
            f"kalmand is at {server.url}, tracking {options.tracks} simulated ships. Ctrl-C stops it.\n"
            f"  API docs:  {server.url}/docs\n"
            f"  One ship:  {server.url}/v1/tracks/{simulation.track_ids[0]}"
        )
        feeding = asyncio.create_task(simulation.run(client))
        stopped = asyncio.create_task(server.stopped())
        await asyncio.wait([feeding, stopped], return_when=asyncio.FIRST_COMPLETED)
        feeding.cancel()
        stopped.cancel()
        await asyncio.wait([feeding, stopped])
        if not feeding.cancelled():
            feeding.result()
    if simulation.score.statuses:
        Console().print(report(simulation))
