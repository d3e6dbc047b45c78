"""Checks of the loss and the data, whose errors name the cause."""
