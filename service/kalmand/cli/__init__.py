"""The `kalmand` command: the only place that imports both the service and the client."""

import atexit
import gc
from typing import Annotated

import typer

from kalmand.cli import analyze, backup, demo, examples, fit, migrate, replay, serve, simulate

app = typer.Typer(
    help="Real-time state estimation: Kalman filters and their kin, as a service.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (serve.serve, demo.demo, simulate.simulate, replay.replay, fit.fit, analyze.analyze):
    app.command()(command)
app.command()(examples.examples)
app.command()(backup.backup)
app.command()(migrate.migrate)
app.command("compile")(serve.compile_kernels)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"kalmand {version('kalmand')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # Or Python would spend a tenth of a second collecting the modules of a process that is ending.
    atexit.register(gc.freeze)
    app(prog_name="kalmand")
