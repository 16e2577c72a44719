"""Learned noise: errors on public logs and on simulated targets, and cost against fixed noise."""

from contextlib import ExitStack

import numpy as np
from rich import box
from rich.console import Group
from rich.table import Column, Table

from benchmarks.harness import logs, references, servers, signals
from benchmarks.harness.fleet import CONFIG, LAG
from benchmarks.harness.loads import call
from benchmarks.harness.options import Options
from benchmarks.harness.races import TRACKS, Case, Entrant, Load, race
from kalmand_client import Client

RATIOS = (1e-6, 1e-4, 1e-2, 1, 100)
SEEDS = 5
STEPS = 1000
SETTLING = 50


def _table(title: str, label: str, *figures: str) -> Table:
    columns = (Column(figure, justify="right") for figure in figures)
    return Table(Column(label, no_wrap=True), *columns, box=box.MARKDOWN, title=title)


def on_logs(client: Client) -> Table:
    figures = ("hold", "extrapolate", "best fixed", "kalmand", "to the best", "in 95% region")
    table = _table("Typical error of the one-step prediction", "log", *figures)
    if not logs.DATA.is_dir():
        table.caption = "The public logs are not in ../shared/data."
        return table
    for name in logs.LOGS:
        score = logs.score(client, name)
        errors = (f"{error:#.3g}" for error in (score.hold, score.extrapolate, score.fixed, score.kalmand))
        table.add_row(name, *(e.rstrip(".") for e in errors), f"{score.ratio:.2f}", f"{score.coverage:.1%}")
    return table


def on_references() -> Table:
    figures = ("filtered", "smoothed", "outside 95%", "path length")
    table = _table("Against a reference, as ratios to the raw readings and the true path", "log", *figures)
    for name, every in references.CASES if logs.DATA.is_dir() else ():
        score = references.score(name, every)
        shown = (
            f"{score.filtered:.2f}",
            f"{score.smoothed:.2f}",
            f"{score.outside:.0%}",
            f"{score.length:.2f}",
        )
        table.add_row(name + f", one fix in {every}" * (every > 1), *shown)
    return table


def rmse_ratio(client: Client, q: float, order: int) -> float:
    learning: list[float] = []
    knowing: list[float] = []
    for seed in range(SEEDS):
        t, truth, z = signals.simulate(q, 1, order, steps=STEPS, seed=seed)
        for config, errors in (
            (signals.config(order=order, gate=0.9999), learning),
            (signals.config(q, 1, order), knowing),
        ):
            client.create_track("simulated", config, replace=True)
            client.send_batch(signals.readings(t, z, track="simulated"), reply="ack")
            errors.append(signals.rmse(client.history("simulated").mean[SETTLING:, :2], truth[SETTLING:, 0]))
    return float(np.linalg.norm(learning) / np.linalg.norm(knowing))


def simulated(client: Client) -> Table:
    table = _table("RMSE against the filter that knows the noise", "q/R", *(f"{q:g}" for q in RATIOS))
    for order, model in signals.MODELS.items():
        table.add_row(model, *(f"{rmse_ratio(client, q, order):.2f}" for q in RATIOS))
    return table


def throughput(options: Options, tracks: int = TRACKS) -> Table:
    table = _table(f"{tracks:,} tracks with fsync on", "case", "fixed /s", "learning /s", "ratio")
    for case in (Case("websocket", 500, "full"), Case("websocket", 500, "ack")):
        load, entrants = Load(case, options.seconds, tracks), []
        with ExitStack() as stack:
            # Neither has a gate, since the harness requires every measurement to be accepted.
            for config in (CONFIG, signals.config(lag=LAG)):
                server = stack.enter_context(servers.kalmand(options.scratch))
                call(server, "PUT", f"/v1/profiles/{servers.PROFILE}", config)
                entrants.append(Entrant(server, load))
            race(options.seconds, *entrants)
        rates = [it.rate for it in entrants]
        table.add_row(case.name, *(f"{rate:,.0f}" for rate in rates), f"{rates[1] / rates[0]:.2f}")
    return table


def run(options: Options) -> Group:
    """The cases are `references`, `logs`, `simulated` and `throughput`."""
    tables = [on_references()] if options.match in "references" else []
    for name, measure in {"logs": on_logs, "simulated": simulated}.items():
        if options.match in name:
            with servers.kalmand(options.scratch) as server, Client(server.url) as client:
                tables.append(measure(client))
    if options.match in "throughput":
        tables.append(throughput(options))
    return (
        Group(*tables)
        if tables
        else Group("No case matches. There are: references, logs, simulated, throughput.")
    )
