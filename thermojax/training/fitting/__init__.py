"""The one training loop, with its batches, masks, optimiser and checkpoints."""
