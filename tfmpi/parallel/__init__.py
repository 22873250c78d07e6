"""Communicators, distributed linear algebra, the slab layout and its FFT. No physics."""
