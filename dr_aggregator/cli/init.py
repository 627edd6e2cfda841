"""`dr-aggregator init`."""

from pathlib import Path
from typing import Annotated

import typer

from dr_aggregator.errors import InputError

_FOLDER = Path(__file__).parents[1] / "scenario"
_EXAMPLES = {file.stem: file for file in sorted((_FOLDER / "examples").glob("*.toml"))}


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml"),
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Write an example instead: {', '.join(_EXAMPLES)}.")
    ] = None,
) -> None:
    """Write a commented scenario to start from."""
    path = path / "scenario.toml" if path.is_dir() else path
    if example is None:
        text = (_FOLDER / "template.toml").read_text("utf-8")
        advice = f"Edit it, then: dr-aggregator run {path} --out results"
    elif example in _EXAMPLES:
        text = _EXAMPLES[example].read_text("utf-8").replace(f"scenarios/{example}.toml", path.name)
        advice = "Its first lines give its question, and the command that answers it."
    else:
        raise InputError(f"--example: {example!r} is unknown; choose from {', '.join(_EXAMPLES)}")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another name") from None
    typer.echo(f"Wrote {path}. {advice}")
