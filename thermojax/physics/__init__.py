"""The Langevin engine: pure JAX, no I/O. Its public names are exported by `thermojax`."""
