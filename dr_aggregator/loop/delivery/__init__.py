"""What an aggregator does between the dispatch and the reports: corrections, and reserves."""
