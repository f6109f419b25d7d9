"""Where a student's examples come from: digital models, and distortions of the data."""
