"""A site is one aggregator's loads at one bus. Each party's view of the sites, and their form in messages."""
