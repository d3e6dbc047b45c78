"""Other versions of JAX, and the state layouts of earlier releases."""
