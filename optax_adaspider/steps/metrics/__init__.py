"""The metrics in which the self-tuning rule can run, each learned from its secant pairs."""
