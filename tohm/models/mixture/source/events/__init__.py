"""The search for a source in a list of events. Start at `search`."""
