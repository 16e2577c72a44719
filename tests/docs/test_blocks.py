"""Every block of the manual is run, parsed, compared with real output, or says why it cannot be."""

import gzip
import json
import re
import shlex
import shutil
import subprocess
import tomllib
from functools import reduce
from operator import xor

import numpy as np
import pytest
import typer
from pydantic import TypeAdapter

from kalmand.api import schemas
from kalmand.bridges import config as bridges
from kalmand.cli import app
from kalmand.config.compiled import compile_config
from kalmand.config.parts import parse
from kalmand.config.schema import Config, FilterConfig, ModelConfig
from support import manual
from support.manual import PAGES, ROOT
from support.reader import Reader, shows, terminals

RUN = ("sh", "python")
BLOCKS = [block for page in PAGES for block in manual.blocks(page)]
MOST_EXCUSED = 8


def chosen(*languages):
    found = [it for it in BLOCKS if it.language in languages and not it.excuse]
    return pytest.mark.parametrize("block", found, ids=str)


def write_own_files(folder):
    """What the pages take a reader to have: a clone's examples, and some logs and configs."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    random = np.random.default_rng(0)
    fixes = [
        (f"2026-03-01T12:00:{i / 10:04.1f}Z", 50 + 1e-5 * (i + random.normal()), 8 + 1e-5 * random.normal())
        for i in range(30)
    ]
    points = "".join(f'<trkpt lat="{lat}" lon="{lon}"><time>{t}</time></trkpt>' for t, lat, lon in fixes)
    (folder / "ride.gpx").write_text(f'<gpx version="1.1"><trk><trkseg>{points}</trkseg></trk></gpx>')
    fleet = "vehicle,time,lat,lon\n"
    fleet += "".join(f"van-{van},{t},{lat + van},{lon}\n" for t, lat, lon in fixes for van in (1, 2))
    for name in ("fleet.csv", "ships.csv"):
        (folder / name).write_text(fleet)
    (folder / "fleet.csv.gz").write_bytes(gzip.compress(fleet.encode()))
    levels = 20 + np.cumsum(random.normal(0, 0.1, 200)) + random.normal(0, 0.2, 200)
    (folder / "room.csv").write_text(
        "t,temperature\n" + "".join(f"{t},{z:.2f}\n" for t, z in enumerate(levels))
    )
    sentences = [f"GPRMC,1200{i:02},A,5000.{i:02}0,N,00800.000,E,,,010326,," for i in range(20)]
    (folder / "receiver.log").write_text(
        "".join(f"${it}*{reduce(xor, it.encode()):02X}\n" for it in sentences)
    )
    for name, R in (("mine.json", 1), ("real.json", 4)):
        config = {
            "model": {"type": "constant_velocity", "q": 1},
            "sensors": {"s": {"type": "position", "R": R}},
        }
        (folder / name).write_text(json.dumps(config))


@pytest.fixture(scope="module")
def env():
    with terminals() as variables:
        yield variables


@pytest.fixture
def reader(tmp_path, env):
    with Reader(tmp_path, env) as reader:
        yield reader


def follow(reader, blocks):
    output = None
    for block in blocks:
        if block.language in RUN and not block.excuse:
            output = reader.follow(block.language, block.text)
            if block.language == "python" and "print(" in block.text:
                assert re.search(r"\bnan\b", output, re.IGNORECASE) is None, f"{block} printed:\n{output}"
        elif block.language == "text":
            assert output is not None, f"{block} shows the output of nothing"
            assert shows(output, block.text), f"{block} is not in:\n{output}"


@pytest.mark.parametrize(
    "page", sorted({it.page for it in BLOCKS if it.language in (*RUN, "text") and not it.excuse})
)
def test_a_reader_can_follow_the_page(page, reader):
    if page != "docs/tutorial.md":
        write_own_files(reader.folder)
    if page == "docs/cluster.md":
        reader.follow("sh", """curl localhost:8000/v1/tracks/to-migrate/measurements -d '{"z": 1}'""")
    follow(reader, manual.blocks(page))


@pytest.mark.parametrize(
    ("blocks", "complaint"),
    [
        ("```sh\ncurl localhost:8000/v1/tracks/never-made/fit -d '{}'\n```", "unknown_track"),
        ("""```sh\ncurl localhost:8000/v1/measurements -d '[{"track": "a"}]'\n```""", "rejected"),
        ("```sh\nkalmand examples --no-such-flag\necho done\n```", "No such option"),
        ("```sh\nkalmand serve --keys-file absent\n```", "ended by itself"),
        ("```python\nimport kalmand\nkalmand.smoothe\n```", "AttributeError"),
        ("```sh\necho mean 3.0\n```\n```text\nmean 3.5\n```", "is not in"),
    ],
    ids=["status", "rejection", "flag", "start", "python", "output"],
)
def test_a_wrong_page_fails(reader, blocks, complaint):
    with pytest.raises(AssertionError, match=complaint):
        follow(reader, manual.blocks("wrong.md", blocks))


@pytest.mark.parametrize(
    "command", ["curl http://kalmand.invalid/", "curl localhost:9", "kalmand demo --port 9"]
)
def test_an_address_that_is_not_the_tests_own_is_refused(reader, command):
    with pytest.raises(AssertionError, match="no server at"):
        reader.localised(command)


def test_no_block_escapes():
    known = (*RUN, "text", "json", "toml", "mermaid")
    assert [str(it) for it in BLOCKS if it.language not in known and not it.excuse] == []
    assert [page for page in PAGES if re.search(r"```|~~~|<pre", manual.prose(page))] == []
    assert sum(bool(it.excuse) for it in BLOCKS) <= MOST_EXCUSED


@chosen("json")
def test_json_is_what_kalmand_takes_or_gives(block):
    document = json.loads(f"{{{block.text}}}" if block.text.startswith('"') else block.text)
    match document:
        case {"model": _}:
            assert compile_config(parse(Config, document)).config.model.type == document["model"]["type"]
        case {"type": kind}:
            assert TypeAdapter(ModelConfig | FilterConfig).validate_python(document).type == kind
        case {"z": _}:
            assert schemas.Measurement.model_validate(document).model_fields_set == set(document)
        case {"learned": _}:
            assert schemas.Learned.model_validate(document["learned"]).model_fields_set == set(
                document["learned"]
            )
        case [{"event": _, "track": _, "status": _, **estimates}]:
            assert schemas.Estimates.model_validate(estimates).model_fields_set == set(estimates)
        case _:
            pytest.fail("No parser is known for this block")


@chosen("toml")
def test_toml_is_a_bridges_file(block, tmp_path, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "s3cret")
    (tmp_path / "bridges.toml").write_text(block.text)
    entries = bridges.load(tmp_path / "bridges.toml").by_name
    assert len(entries) == sum(map(len, tomllib.loads(block.text).values())) > 0


@chosen("mermaid")
def test_a_diagram_names_real_packages(block):
    edges = re.sub(r"\|.*?\||\w+\(\[.*?\]\)", " ", block.text.partition("\n")[2])
    names = set(re.findall(r"\w+", edges))
    assert names
    assert [it for it in names if not (ROOT / "service" / "kalmand" / it).is_dir()] == []


def faults_of(line):
    """What a command names that does not exist."""
    words = shlex.split(line, comments=True)
    while words and re.match(r"\w+=", words[0]):
        del words[0]
    match words:
        case ["kalmand", *arguments]:
            command = typer.main.get_command(app)
            if arguments and not arguments[0].startswith("-"):
                command = command.commands.get(arguments[0])
            if command is None:
                return arguments[:1]
            flags = {flag for option in command.params for flag in option.opts}
            return [it for it in arguments if re.match(r"--?[a-z]", it) and it not in flags]
        case ["make", *arguments]:
            targets = re.search(r"\.PHONY:(.*)", (ROOT / "Makefile").read_text())[1].split()
            faults = [it for it in arguments if "=" not in it and it not in targets]
            if "bench" in arguments and (suite := re.search(r'ARGS="?([a-z]+)', line)):
                faults += [] if (ROOT / "benchmarks" / "suites" / f"{suite[1]}.py").exists() else [suite[1]]
            return faults
        case ["python", "-m", module, *arguments] if module.startswith("scripts."):
            file = ROOT / f"{module.replace('.', '/')}.py"
            source = file.read_text() if file.exists() else ""
            return (
                [it for it in arguments if it.startswith("--") and it not in source] if source else [module]
            )
        case ["pip" | "docker", *arguments]:
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            files = [it for it in arguments if re.fullmatch(r"[\w./-]+\.(txt|yml|env)|\./\w+", it)]
            faults = [it for it in re.findall(r"\.\[(\w+)\]", line) if it not in extras]
            return faults + [it for it in files if not (ROOT / it).exists()]
    return []


@pytest.mark.parametrize("block", [it for it in BLOCKS if it.excuse], ids=str)
def test_a_block_that_is_not_run_is_sound_as_far_as_can_be_seen(block):
    if block.language == "sh":
        assert subprocess.run(["bash", "-n"], input=block.text, text=True, check=False).returncode == 0
        assert [fault for line in block.text.splitlines() for fault in faults_of(line)] == []
    else:
        assert block.language in ("js", "nginx")
        assert all(block.text.count(left) == block.text.count(right) for left, right in ("()", "[]", "{}"))
        assert all(line.endswith((";", "{", "}")) for line in block.text.splitlines()[1:])


def test_commands_inside_sentences_exist():
    commands = [
        (page, command)
        for page in PAGES
        for command in re.findall(r"`((?:kalmand|make|python|pip|docker)\s[^`]+)`", manual.prose(page))
    ]
    assert len(commands) > 30
    assert [(page, command) for page, command in commands if faults_of(command)] == []


@pytest.mark.parametrize(
    "line",
    [
        "kalmand smooth",
        "A=1 kalmand serve --prot 1",
        "make tests",
        "make bench ARGS=nets",
        "python -m scripts.absent",
        "pip install '.[mqt]'",
        "docker compose -f absent.yml up",
    ],
)
def test_a_wrong_command_is_found(line):
    assert len(faults_of(line)) == 1
