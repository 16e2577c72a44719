"""The wheel, and the pins that it is installed with."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions, requires
from itertools import chain
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PACKAGES = [ROOT / "service" / "kalmand", ROOT / "clients" / "kalmand_client"]


def pins(name):
    return [Requirement(line) for line in (ROOT / "requirements" / f"{name}.txt").read_text().splitlines()]


def extra(name):
    found = []
    for line in PROJECT["optional-dependencies"][name]:
        others = Requirement(line).extras if line.startswith("kalmand[") else None
        found += [it for other in others for it in extra(other)] if others else [line]
    return found


def unpacked(work, project):
    """The contents of a wheel, built by way of a source distribution, outside the checkout."""
    for folder in ("service", "clients"):
        shutil.copytree(ROOT / folder, work / "source" / folder, ignore=shutil.ignore_patterns("*.egg-info"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, work / "source")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", work, work / "source" / project]
    subprocess.run(command, cwd=work, check=True)
    (wheel,) = work.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(work / "site")
    return work / "site"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return unpacked(tmp_path_factory.mktemp("wheel"), ".")


def files(folder):
    walked = os.walk(folder, followlinks=True)
    paths = (Path(where, name) for where, _, names in walked for name in names if not name.startswith("."))
    return {path.relative_to(folder) for path in paths if "__pycache__" not in path.parts}


def closure(lines):
    """The distributions that installing these brings."""
    wanted = [it for it in map(Requirement, lines) if not it.marker or it.marker.evaluate({"extra": ""})]
    return {name for it in wanted for name in (canonicalize_name(it.name), *closure(requires(it.name) or ()))}


ALONE = """
import sys

class Absent:
    def find_spec(name, *_):
        if name.partition(".")[0] in sys.argv[3:]:
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent)
import kalmand_client

with kalmand_client.Client(sys.argv[1]) as client:
    print(client.send(sys.argv[2], [1, 2], t=0).status, kalmand_client.__file__)
"""


def test_the_client_alone_is_light_and_works(tmp_path, url, track_id):
    site, light = (
        unpacked(tmp_path, "clients"),
        tomllib.loads((ROOT / "clients" / "pyproject.toml").read_text())["project"],
    )
    assert {it.name for it in site.iterdir()} == {
        "kalmand_client",
        f"kalmand_client-{PROJECT['version']}.dist-info",
    }
    assert files(site / "kalmand_client") == files(PACKAGES[1])
    assert {*light["dependencies"], *chain(*light["optional-dependencies"].values())} <= {
        *PROJECT["dependencies"],
        *extra("all"),
    }
    brought = closure(light["dependencies"])
    assert not brought & {"numba", "scipy", "matplotlib"}
    absent = [
        it
        for it, names in packages_distributions().items()
        if brought.isdisjoint(map(canonicalize_name, names))
    ]
    command = [
        sys.executable,
        "-c",
        ALONE,
        url,
        track_id,
        *set(absent) - {"kalmand_client", *sys.stdlib_module_names},
    ]
    assert (
        subprocess.check_output(command, cwd=site, text=True)
        == f"accepted {site}/kalmand_client/__init__.py\n"
    )


def test_the_wheel_holds_every_file_of_both_packages_and_serves(installed, start_server, tmp_path):
    for package in PACKAGES:
        assert files(installed / package.name) == files(package)
    assert (installed / "kalmand" / "examples" / "nile.json").is_file()
    assert not list(installed.rglob("*.pyc"))

    server = start_server(tmp_path, env={"PYTHONPATH": str(installed), "PYTHONDONTWRITEBYTECODE": ""})
    assert server.http.post("/v1/tracks/a/measurements", json={"z": [1, 2]}).json()["status"] == "accepted"
    assert server.http.get("/docs").status_code == 200
    # The bytecode shows that the server ran from the wheel and not from the checkout.
    assert list((installed / "kalmand").rglob("*.pyc"))


@pytest.mark.parametrize(
    ("lock", "wanted"),
    [("runtime", PROJECT["dependencies"] + extra("cluster") + extra("mqtt")), ("dev", extra("dev"))],
)
def test_the_pins_meet_the_requirements(lock, wanted):
    for requirement in map(Requirement, wanted):
        name = canonicalize_name(requirement.name)
        versions = [next(iter(pin.specifier)).version for pin in pins(lock) if pin.name == name]
        assert versions, f"{name} is not pinned: run `make lock`"
        assert all(version in requirement.specifier for version in versions), f"{name}: run `make lock`"


def test_the_tests_run_on_the_versions_that_are_shipped():
    def versions(lock):
        return {(pin.name, str(pin.specifier)) for pin in pins(lock)}

    assert versions("runtime") <= versions("dev")
    assert all(specifier.startswith("==") for _, specifier in versions("dev"))


def test_the_source_imports_no_development_tool():
    imported = set()
    for source in (path for package in PACKAGES for path in package.rglob("*.py")):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.partition(".")[0])
    shipped = {pin.name for pin in [*pins("runtime"), *map(Requirement, extra("all"))]}
    providers, since_python_3_14 = packages_distributions(), {"compression"}
    foreign = imported - sys.stdlib_module_names - since_python_3_14 - {package.name for package in PACKAGES}
    assert {
        name for name in foreign if shipped.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    } == set()
