"""Green's functions on every site, and the equilibrium that follows from them."""
