"""Readers turn a file or a Hub data set into a ``DataTable`` of the columns that a task wants."""
