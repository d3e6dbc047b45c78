"""What is wrong with an input or a fit, in words."""
