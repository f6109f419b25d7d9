"""Data sets and their preprocessing, in NumPy."""

from thermojax.data.columns import Column
from thermojax.data.dataset import Dataset, Schema
from thermojax.data.pictures import read_picture
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.sources import load

__all__ = ["Column", "Dataset", "Preprocessing", "Schema", "load", "read_picture"]
