"""`minimize`: the compiled loop, its sources of batches and its result."""
