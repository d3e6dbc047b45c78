"""Solves with the Hessian at a minimum."""
