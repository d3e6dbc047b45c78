"""Readers of LIBSVM, CSV and IDX files. Each fault is a `DataError` that names its place."""
