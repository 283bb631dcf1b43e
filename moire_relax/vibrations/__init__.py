"""Small vibrations about a minimum: the second derivative of the energy, and its soft modes."""
