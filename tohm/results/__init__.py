"""Results, summaries, plots and storage. Nothing here knows a model."""
