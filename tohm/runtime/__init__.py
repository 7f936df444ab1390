"""Random streams, executors, checkpoints and files. They run any job."""
