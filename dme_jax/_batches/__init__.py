"""The one runner of many like computations: chunks, devices, Dask, progress and resuming."""
