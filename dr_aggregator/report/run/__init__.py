"""The page of one run."""

from dr_aggregator.report.run.page import write_report

__all__ = ["write_report"]
