"""Sets of power profiles: their supports, outer sums and disaggregation. Unit-free."""
