"""How a computer is stepped: integrators, noise, the loop, energy accounting and failures."""
