from types import SimpleNamespace

import pytest

from tailcycle.cli.main import main
from tests.helpers import write_inputs


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder of simulated inputs."""
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run
