import json

import pytest
from helpers import NAMES, write_table

from thermojax.cli import main


@pytest.fixture(scope="session")
def table(iris, tmp_path_factory):
    rows = [[*row, NAMES[label]] for row, label in zip(iris.inputs, iris.targets, strict=True)]
    return write_table(tmp_path_factory.mktemp("data") / "iris.csv", [[*"abcd", "kind"], *rows])


@pytest.fixture(scope="session")
def run(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert main(["train", str(table), "--out", str(out)]) == 0
    return out


@pytest.fixture
def command(capsys):
    def call(*arguments, status=0):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return json.loads(out) if "--json" in arguments else err if status else out

    return call
