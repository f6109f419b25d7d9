"""What a computer is: its potential, clock and couplings, and how they may change with time."""
