"""report.html: one run at a glance."""

from pathlib import Path


def write_report(folder: Path) -> None:
    """Write report.html from the summary and tables in this folder."""
