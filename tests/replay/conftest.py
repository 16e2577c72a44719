import csv
import io
import json
import logging
from dataclasses import dataclass

import numpy as np
import pytest
from typer.testing import CliRunner

from kalmand.cli import app


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    def column(self, name):
        return np.array([float(row[name] or "nan") for row in self.rows])

    def refusal(self):
        assert (self.code, self.out) == (1, "")
        return self.err.splitlines()[-1]


@pytest.fixture
def replay():
    """Runs the command in this process, which spares each test the loading of the kernels."""

    def run(*arguments, **options):
        result = CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False, **options)
        return Run(result.exit_code, result.stdout, result.stderr)

    yield run
    logging.getLogger("kalmand").setLevel(logging.NOTSET)


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
        return path

    return write
