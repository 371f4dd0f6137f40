"""Running a batch of independent computations: chunks, devices, Dask, progress and resuming."""
