"""`dr-aggregator compare`."""

from pathlib import Path

import typer

from dr_aggregator.cli.terminal import OutFolder, Overwrite, ScenarioPath, print_table, progress_bar


def compare(
    scenario: ScenarioPath = None, out: OutFolder = Path("results"), overwrite: Overwrite = False
) -> None:
    """Run a scenario in every mode, on the same draws; write compare.json and compare.html."""
    with progress_bar("steps of all runs") as progress:
        from dr_aggregator.report.compare_text import NAMES, caveats, table, verdicts
        from dr_aggregator.scenario.model import BUNDLED
        from dr_aggregator.studies.compare import compare_modes

        comparison = compare_modes(scenario or BUNDLED, out, overwrite, progress)
    print_table(
        [("  " * (row.style == "part") + row.label, *row.cells) for row in table(comparison)],
        ("", *(NAMES[name] for name in comparison["runs"])),
    )
    for lines in (verdicts(comparison), caveats(comparison)):
        typer.echo("\n" + "\n".join(lines))
    typer.echo(f"\nPage: {out / 'compare.html'}")
