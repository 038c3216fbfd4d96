import shlex

import pytest

from zobench.cli import main


@pytest.fixture
def output(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return what it prints."""
    monkeypatch.chdir(tmp_path)

    def output(line):
        assert main(shlex.split(line)) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    return output
