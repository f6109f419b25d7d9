"""Learning about a device, and on one, from what it is seen to do."""
