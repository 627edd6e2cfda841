"""The OPF with loads that respond to prices, as a QP with the units' true costs."""
