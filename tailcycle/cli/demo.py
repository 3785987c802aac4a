"""`tailcycle demo`."""

import typer

from tailcycle.cli import options as shared


def demo(
    context: typer.Context,
    out: shared.Out = shared.OUT,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    approximate: shared.Approximate = False,
) -> None:
    """Tail risk and operational capital on simulated data, with the input files as templates."""
    from tailcycle.cli.folder import TEMPLATES
    from tailcycle.cli.run import running
    from tailcycle.data.simulate import example_inputs, simulate_returns
    from tailcycle.data.simulated_bank import simulate_bank
    from tailcycle.data.spreadsheet import to_csv
    from tailcycle.models.losses.fit import LEVELS
    from tailcycle.models.losses.model import LossModel
    from tailcycle.studies.capital import capital_study, start_main_fit
    from tailcycle.studies.capital_request import Request
    from tailcycle.studies.tails import tails_study

    with running(context) as run:
        run.keeps_every_digit = False
        panel, bank = simulate_returns(seed=seed), simulate_bank(seed)
        inputs = {
            "returns": panel.returns,
            "macro": panel.macro.reset_index(),
            "losses": bank.losses,
            "firms": bank.firms,
            "external": bank.public,
        } | example_inputs(bank.losses, panel.macro)
        for name, table in inputs.items():
            run.folder.write(f"{TEMPLATES}/simulated_{name}.csv", to_csv(table))
        model = LossModel(bank.losses, firms=bank.firms, external=bank.public, threshold=1)
        start_main_fit(model, run)  # it samples while the tails' tables are made
        run.studies.append(tails_study(panel.returns, run, macro=panel.macro))
        asked = Request(currency="EUR m", true_capital=bank.true_capital(max(LEVELS)))
        run.studies.append(capital_study(model, run, asked))
