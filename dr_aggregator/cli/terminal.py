"""What the commands share: their common arguments, a progress bar and plain tables."""

import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

ScenarioPath = Annotated[
    Path | None, typer.Argument(help="A scenario file. Default: the bundled one.", show_default=False)
]
OutFolder = Annotated[Path, typer.Option(help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")]


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`, which moves a bar or, outside a terminal, prints each tenth."""
    console = Console(stderr=True)
    if not console.is_terminal:

        def print_tenths(done: int, total: int) -> None:
            if 10 * done // total > 10 * (done - 1) // total:
                typer.echo(f"{label}: {done}/{total}", err=True)

        yield print_tenths
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=console) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
    """Print rows as they are: a user's text is never taken for markup."""
    table = Table(*header, show_header=bool(header), box=None, padding=(0, 0, 0, 2))
    for row in rows:
        table.add_row(*row)
    for column in table.columns:
        column.overflow = "fold"
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 160
    with console.capture() as capture:
        console.print(table)
    typer.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))


@contextmanager
def one_line_if_interrupted() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        typer.echo(f"error: {str(interrupt) or 'interrupted'}; the run is incomplete", err=True)
        raise typer.Exit(128 + getattr(interrupt, "number", signal.SIGINT)) from None


def judge(expectations: Sequence[Mapping[str, Any]]) -> None:
    """Print each expectation as met or not, and exit with 3 if one is not."""
    from dr_aggregator.report.text import describe_expectation

    for expected in expectations:
        typer.echo(f"expectation {'met' if expected['met'] else 'NOT MET'}: {describe_expectation(expected)}")
    if not all(expected["met"] for expected in expectations):
        raise typer.Exit(3)
