"""A comparison as a table and in sentences, for the terminal."""

from dr_aggregator.report.compare.caveats import caveats
from dr_aggregator.report.compare.runs import NAMES
from dr_aggregator.report.compare.table import table
from dr_aggregator.report.compare.verdicts import verdicts

__all__ = ["NAMES", "caveats", "table", "verdicts"]
