"""The `kalmand` command: the only place that imports both the service and the client."""

import typer

from kalmand.cli import analyze, backup, demo, fit, migrate, replay, serve, simulate

app = typer.Typer(
    help="Real-time state estimation: Kalman filters and their kin, as a service.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (serve.serve, demo.demo, simulate.simulate, replay.replay, fit.fit, analyze.analyze):
    app.command()(command)
app.command()(backup.backup)
app.command()(migrate.migrate)
app.command("compile")(serve.compile_kernels)


def main() -> None:
    app(prog_name="kalmand")
