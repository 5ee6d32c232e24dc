"""This package cuts an input into pieces, runs them as dask tasks, and relays progress and cancellation."""
