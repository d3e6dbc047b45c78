"""Other versions of JAX, and the paths and state layouts of earlier releases."""
