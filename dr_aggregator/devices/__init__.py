"""Physics and state of fleets of loads; each fleet gives its set for a horizon."""
