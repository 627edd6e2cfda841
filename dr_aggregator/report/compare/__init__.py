"""The page of a comparison, and its table and sentences."""

from dr_aggregator.report.compare.page import write_comparison

__all__ = ["write_comparison"]
