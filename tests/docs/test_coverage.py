"""The manual names all that a user can set, and its links lead somewhere."""

import os
import re

import pytest
import typer

from kalmand.bridges import config as bridges
from kalmand.cli import app
from kalmand.config.schema import Config
from kalmand.fitting.request import FitRequest
from kalmand.settings import Settings
from support import manual
from support.manual import PAGES, ROOT


def words_in_code(*pages):
    spans = [span for page in pages for span in re.findall(r"`([^`]+)`", manual.prose(page))]
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def rows(page):
    """The cells of each row of its tables."""
    return [[it.strip() for it in row.split("|")] for row in re.findall(r"(?m)^\|(.*)\|$", manual.read(page))]


def test_each_setting_has_its_default():
    table = {
        name: row[2].strip("`")
        for row in rows("docs/deployment.md")
        if len(row) == 4
        for name in re.findall(r"KALMAND_(\w+)", row[0])
    }
    said = {name: table.get(name.upper()) for name in Settings.model_fields if name != "limits"}
    assert [name for name, default in said.items() if not default] == []
    for name, default in said.items():
        value = Settings.model_fields[name].default
        if isinstance(value, bool):
            assert default == ("on" if value else "off"), name
        elif isinstance(value, int | float | str) and value != "":
            assert default == str(value), name


def test_the_numbers_in_the_table_of_config_fields_are_the_defaults():
    table = {row[0].strip("`"): row[1].strip("`") for row in reversed(rows("docs/config.md"))}
    fields = {
        name: it.default for name, it in Config.model_fields.items() if isinstance(it.default, int | float)
    }
    assert fields
    assert {name: float(table[name]) for name in fields} == fields


@pytest.mark.parametrize(
    ("schema", "pages"),
    [(Config, ("config", "filters", "particles", "signals", "time-series")), (FitRequest, ("fitting",))],
    ids=["config", "fit"],
)
def test_each_field_and_each_choice_is_on_a_page(schema, pages):
    whole, names = schema.model_json_schema(), set()
    for part in [whole, *whole["$defs"].values()]:
        for name, field in part.get("properties", {}).items():
            names |= {name, *field.get("enum", ()), field.get("const", name)}
    shown = " ".join(block.text for page in pages for block in manual.blocks(f"docs/{page}.md"))
    known = words_in_code(*(f"docs/{page}.md" for page in pages)) | set(re.findall(r'"(\w+)"', shown))
    assert sorted(names - known) == []


def test_each_setting_of_a_bridge_is_on_its_page():
    kinds = bridges.MqttSource, bridges.TcpSource, bridges.GpsdSource, bridges.MqttSink, bridges.HttpSink
    names = {name for kind in kinds for name in kind.model_fields}
    assert sorted(names - words_in_code("docs/bridges.md")) == []


def test_each_command_and_option_is_on_a_page():
    text = "".join(map(manual.read, PAGES))
    commands = typer.main.get_command(app).commands
    names = [f"kalmand {name}" for name in commands]
    names += [
        flag for it in commands.values() for option in it.params for flag in option.opts if flag[0] == "-"
    ]
    assert [it for it in names if not re.search(rf"{it}(?![\w-])", text)] == []


def links(page):
    """To files of the project: each one's path from the root, and its anchor."""
    for target in re.findall(r"\]\((?!\w+://)([^)]+)\)", manual.prose(page)):
        path, _, anchor = target.partition("#")
        yield os.path.relpath((ROOT / page).parent / path, ROOT) if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", manual.prose(page))
    return {re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings}


def test_links_lead_somewhere():
    broken = [
        f"{page}: {path}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not (ROOT / path).exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    assert set(PAGES) - {path for path, _ in links("README.md")} == {"README.md"}
    pictures = {str(it.relative_to(ROOT)) for it in (ROOT / "docs").rglob("*.png")}
    assert pictures - {path for page in PAGES for path, _ in links(page)} == set()
