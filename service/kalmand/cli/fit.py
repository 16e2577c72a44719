"""`kalmand fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from kalmand.cli.connecting import privately
from kalmand.cli.failure import fail, say
from kalmand.cli.reading import File, counted, load, load_config, reads_a_file

if TYPE_CHECKING:
    from kalmand_client.files import Recording

NOT_CONVERGED = 3
"""The exit code. 1 is an error, and 2 a wrong command line."""


@reads_a_file
def fit(
    file: File,
    config: Annotated[Path | None, Option(metavar="FILE", help="The config to start from, in JSON.")] = None,
    model: Annotated[
        Literal["random_walk", "constant_velocity", "constant_acceleration"] | None,
        Option(help="The model, in place of a config.", show_default="constant_velocity"),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Such as model.q. Repeat it for more.", show_default="all the noise"),
    ] = None,
    method: Annotated[Literal["mle", "em"], Option(help="em fits only the noise of linear models.")] = "mle",
    id: Annotated[
        str | None, Option(help="Which of the file's tracks to fit.", show_default="the longest")
    ] = None,
    readings: Annotated[int, Option(min=1, max=100_000, help="How many of the latest to use.")] = 5000,
    seconds: Annotated[float, Option(min=0.1, max=300, help="The longest that the search may take.")] = 60,
    **reading: Any,
) -> None:
    """Fit a config to a recorded file. It is printed as JSON, and its standard errors as a table."""
    if config and model:
        fail("--config and --model exclude each other; give one.")
    given = load_config(config) if config else None
    recording = _one_track(load(file, reading), id)
    start = _learning(recording, model or "constant_velocity") if given is None else given
    asked = {"method": method, "parameters": parameter or None, "readings": readings, "seconds": seconds}

    import orjson

    report = _run(recording, start, asked)
    _tabulate(report)
    print(orjson.dumps(report["config"], option=orjson.OPT_INDENT_2).decode())
    if not report["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def _one_track(recording: "Recording", id: str | None) -> "Recording":
    import dataclasses

    import numpy as np

    from kalmand.problems import choices

    ids = recording.track_ids
    if id is not None and id not in ids:
        fail(f"--id is {id!r}, which is no track of this file; {choices(id, ids)}")
    number = int(np.bincount(recording.track).argmax()) if id is None else ids.index(id)
    if id is None and len(ids) > 1:
        say(f"Fitting {ids[number]!r}, the longest of {counted(len(ids), 'track')}; --id chooses another.")
    rows = np.flatnonzero(recording.track == number)
    columns: dict[str, Any] = {
        name: value[rows] for name, value in vars(recording).items() if isinstance(value, np.ndarray)
    }
    whole = recording.whole and [recording.whole[row] for row in rows.tolist()]
    return dataclasses.replace(recording, **columns, whole=whole)


def _learning(recording: "Recording", model: str) -> dict[str, Any]:
    """A config that needs no first guess."""
    from kalmand.config.profiles import built_in

    config = built_in()["gps" if recording.geographic else "default"].config.model_dump(exclude_none=True)
    config["model"]["type"] = model
    names = [name or "default" for name in recording.sensor_ids] or ["default"]
    say(f"Using a {model} model; --model or --config gives another.")
    return config | {"sensors": dict.fromkeys(names, config["sensors"]["default"])}


def _run(recording: "Recording", config: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    import contextlib

    from kalmand import server
    from kalmand.cli.replaying import ReplayError, feed
    from kalmand_client import AsyncClient, KalmandError

    report: dict[str, Any] = {}

    async def work(client: AsyncClient) -> None:
        try:
            await client.set_profile("fit", config)
        except KalmandError as error:
            raise ReplayError(f"--config: {error.detail}") from None
        tally, start = feed.Tally(), 0
        stream = client.stream(feed.batches(recording, None), profile="fit", reply="ack")
        async with contextlib.aclosing(stream):
            async for replies in stream:
                tally.add([reply.raw for reply in replies], recording.line[start : start + len(replies)])
                start += len(replies)
        if tally.counts["rejected"]:
            tally.report(recording.unusable)
        if tally.counts["rejected"] == len(recording):
            raise ReplayError("every reading was rejected; see that the columns suit the config.")
        report.update((await client.fit(recording.track_ids[recording.track[0]], **asked)).raw)

    try:
        server.run(privately(work))
    except (server.ServerError, ReplayError) as error:
        fail(str(error))
    except KalmandError as error:
        fail(error.detail)
    if not report:
        raise typer.Exit(130)
    return report


def _tabulate(report: dict[str, Any]) -> None:
    import numpy as np

    rows = [("parameter", "value", "standard error")]
    for name, value in report["values"].items():
        errors = np.broadcast_to(np.array(report["standard_errors"][name], float), np.shape(value))
        for index, number in np.ndenumerate(np.array(value)):
            error = "-" if np.isnan(errors[index]) else f"{errors[index]:.4g}"
            rows.append((".".join([name, *map(str, index)]), f"{number:.6g}", error))
    width = max(len(row[0]) for row in rows)
    for name, value, error in rows:
        say(f"{name:<{width}}  {value:>13}  {error:>14}")
    left_out = f", {counted(report['outliers'], 'outlier')} left out" if report["outliers"] else ""
    say(f"Log-likelihood {report['log_likelihood']:.3f}: {counted(report['readings'], 'reading')}{left_out}.")
    for warning in report["warnings"]:
        say(warning)
