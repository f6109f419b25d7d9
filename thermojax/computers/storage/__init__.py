"""A computer's file: an `.npz` that NumPy alone can open. The format is in docs/formats.md."""

from thermojax.computers.storage.archive import load, save

__all__ = ["load", "save"]
