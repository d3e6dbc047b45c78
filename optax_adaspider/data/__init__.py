"""The kinds of data, behind one interface. That is `dataset.Data`."""
