"""Users' files as clean tables and nets."""
