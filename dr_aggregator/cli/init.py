"""`dr-aggregator init`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from dr_aggregator.errors import InputError


def init(path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml")) -> None:
    """Write a commented scenario to start from."""
    path = path / "scenario.toml" if path.is_dir() else path
    try:
        with path.open("xb") as file:
            file.write((files("dr_aggregator.scenario") / "template.toml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another name") from None
    typer.echo(f"Wrote {path}. Edit it, then: dr-aggregator run {path} --out results")
