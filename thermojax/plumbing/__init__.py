"""JAX's machinery, for every part of the package: pytrees, shapes, devices and their sizes."""
