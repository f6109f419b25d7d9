"""What training minimises: actions of given paths, and losses of noisy runs."""
