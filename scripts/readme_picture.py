"""Draw the README's picture, from a public log in ../shared/data.

python -m scripts.readme_picture
"""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import references

PICTURE = Path(__file__).parents[1] / "docs" / "smoothed.png"


def main() -> None:
    paths, figure = references.paths("uwb_tag"), Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(*paths.raw.T, ".-", color="#e69f00", linewidth=0.4, markersize=2, label="raw readings")
    axes.plot(*paths.truth.T, "--", color="#222222", linewidth=1, label="reference")
    axes.plot(*paths.smoothed.T, color="#0072b2", linewidth=1.6, label="smoothed, with no settings")
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
