"""The searches behind a user's own subclass of TOHMModel."""
