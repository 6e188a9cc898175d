"""Parallel work, on threads or on a Dask cluster."""
