"""The earlier address of the solvers, which programs may still import from."""

from dr_aggregator.market.solvers import negotiate, solve_central, solve_opf

__all__ = ["negotiate", "solve_central", "solve_opf"]
