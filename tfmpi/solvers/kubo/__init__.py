"""Kubo conductivities, from products of the Green's function G with the velocities X and Y."""
