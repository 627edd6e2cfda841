"""A reader for each kind of table: series, weather, charging logs and devices."""
