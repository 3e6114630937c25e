"""Running any retrieval over many inputs: batches, workers and resuming."""
