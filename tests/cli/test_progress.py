import re

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "tails returns.csv --model gpd --macro macro.csv --series credit_spread --placebo",
        "capital losses.csv --threshold 1 --level 0.95 --severity lognormal",
    ],
)
def test_steps_are_counted_to_their_end(cli, line):
    run = cli(f"{line} --out out --approximate")
    steps = [tuple(map(int, pair)) for pair in re.findall(r"step (\d+) of (\d+)", run.err)]
    assert len(steps) > 2
    assert steps == [(i + 1, len(steps)) for i in range(len(steps))]
    assert not re.search(r"step \d", run.out)


def test_quiet_shows_no_step(cli):
    run = cli("tails returns.csv --model gpd --out out --approximate --quiet")
    assert run.status == 0
    assert not re.search(r"step \d", run.err)
