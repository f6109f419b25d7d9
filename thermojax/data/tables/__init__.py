"""Tables: from a file or a frame to columns, and from columns to inputs and targets."""
