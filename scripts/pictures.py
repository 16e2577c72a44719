"""Draw the pictures in docs/pictures.

python -m scripts.pictures

The tutorial's come from its own first blocks. The README's needs a public log in ../shared/data, and the
dashboard's need Chromium.
"""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import kalmand
from benchmarks.harness import references

DOCS = Path(__file__).parents[1] / "docs"
GREY, BLUE, ORANGE = "#707780", "#0072b2", "#e69f00"
WIDEST = 1200


def keep(picture: Figure | Path, name: str, method: Image.Quantize = Image.Quantize.MAXCOVERAGE) -> None:
    """With a palette, which makes the file a third of the size."""
    if isinstance(picture, Figure):
        for axes in picture.axes:
            axes.spines[["top", "right"]].set_visible(False)
        picture.savefig(drawn := io.BytesIO(), dpi=110)
    with Image.open(picture if isinstance(picture, Path) else drawn) as image:
        image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
        few = image.convert("RGB").quantize(256, method, dither=Image.Dither.NONE)
        few.save(DOCS / "pictures" / f"{name}.png", optimize=True)


def plan() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    return figure, axes


def tag() -> Figure:
    paths, (figure, axes) = references.paths("uwb_tag"), plan()
    axes.plot(*paths.raw.T, ".-", color=ORANGE, linewidth=0.4, markersize=2, label="raw readings")
    axes.plot(*paths.truth.T, "--", color="#222222", linewidth=1, label="reference")
    axes.plot(*paths.smoothed.T, color=BLUE, linewidth=1.6, label="smoothed, with no settings")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def follow_tutorial(folder: Path) -> None:
    """As far as the fit."""
    env = os.environ | {"PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])}
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    for language, text in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        subprocess.run(
            [sys.executable if language == "python" else "sh", "-c", text], cwd=folder, env=env, check=True
        )
        if (folder / "cart.json").exists():
            return


def tutorial(folder: Path) -> None:
    follow_tutorial(folder)
    log = np.loadtxt(folder / "cart.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    t, readings, truth = log[:, 0], log[:, 1:], np.loadtxt(folder / "truth.txt")
    config = json.loads((folder / "cart.json").read_text())

    figure, axes = plan()
    axes.plot(*readings.T, ".-", color=GREY, linewidth=0.6, markersize=4, label="readings")
    axes.plot(*truth.T, "--", color="#222222", linewidth=1, label="true path")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    keep(figure, "tutorial-readings")
    keep(folder / "cart.png", "tutorial-replay")

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    estimators = ("filtered", kalmand.filter, BLUE), ("smoothed", kalmand.smooth, ORANGE)
    for axes, (name, estimate, colour) in zip(figure.subplots(2, sharex=True), estimators, strict=True):
        estimates = estimate(readings, t=t, config=config)
        band = 2 * estimates.sd[:, 0]
        axes.fill_between(t, -band, band, color=colour, alpha=0.2, linewidth=0, label="± 2 sd")
        axes.plot(t, readings[:, 0] - truth[:, 0], ".", color=GREY, markersize=2.5, label="readings")
        axes.plot(t, estimates.mean[:, 0] - truth[:, 0], color=colour, linewidth=1.4, label=name)
        axes.set(ylabel="error in x (m)", ylim=(-17, 17), xlim=(0, t[-1]))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    figure.axes[-1].set_xlabel("t (s)")
    keep(figure, "tutorial-errors")


def dashboard(folder: Path) -> None:
    """The demo, once it has caught up with the clock."""
    command = [sys.executable, "-u", "-m", "kalmand", "demo", "--port", "0"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo,
        sync_playwright() as playwright,
    ):
        try:
            url = next(line.split()[-1] for line in demo.stdout or () if "Dashboard:" in line)
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            page.wait_for_timeout(12_000)
            for name, place in (("dashboard", ""), ("dashboard-track", "#/track/aircraft-alfa")):
                page.goto(url + place)
                page.wait_for_timeout(4000)
                page.screenshot(path=folder / "page.png")
                keep(folder / "page.png", name, Image.Quantize.FASTOCTREE)
        finally:
            demo.terminate()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        tutorial(Path(folder))
        dashboard(Path(folder))
    keep(tag(), "smoothed")


if __name__ == "__main__":
    main()
