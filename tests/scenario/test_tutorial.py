import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dr_aggregator.cli import app

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")


@pytest.mark.slow
def test_every_block_of_the_tutorial_runs_and_leaves_the_files_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, variables = re.findall(r"^```(\w*)\n(.*?)^```", TUTORIAL, re.M | re.S), {}
    assert {language for language, _ in blocks} == {"toml", "sh", "python"}
    for language, block in blocks:
        if language == "toml":
            with Path("study.toml").open("a", encoding="utf-8") as file:
                file.write(block)
        elif language == "python":
            exec(block, variables)
        else:
            for program, *arguments in map(shlex.split, block.splitlines()):
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert (program, result.exit_code) == ("dr-aggregator", 0), result.output
    pages = re.findall(r"`(\w+/[\w/]+\.html)`", TUTORIAL)
    assert pages
    assert all(Path(page).is_file() for page in pages)
