"""The paper's studies and the command line. They need the `experiments` extra."""
