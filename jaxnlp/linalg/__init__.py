"""Linear algebra that batches and lowers for every backend."""
