"""`dr-aggregator reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from dr_aggregator.cli.terminal import OutFolder, Overwrite, print_table


def reproduce(
    out: OutFolder = Path("results"),
    full: Annotated[bool, typer.Option("--full", help="Use the paper's sample sizes.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Redraw the paper's Figures 1 to 4, and set its claims beside our figures."""
    from dr_aggregator.paper.reproduce import reproduce as compute

    claims = compute(out, full=full, overwrite=overwrite, progress=lambda line: typer.echo(line, err=True))
    print_table(
        [(c.claim, c.paper, c.ours, str(c.verdict)) for c in claims], ("claim", "paper", "ours", "verdict")
    )
    typer.echo(f"Figures: {out / 'paper.html'}")
