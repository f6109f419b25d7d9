"""How a computer is stepped: integrators, noise, the one loop, its books and its faults."""
