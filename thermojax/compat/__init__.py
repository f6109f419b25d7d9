"""All that only serves earlier releases: their pickles, files, runs and arguments."""
