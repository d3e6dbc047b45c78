"""The kinds of data, behind one interface. `kinds.as_dataset` decides which was given."""
