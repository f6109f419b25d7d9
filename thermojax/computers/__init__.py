"""Trained computers and generators: their starts, their files and their scores."""
