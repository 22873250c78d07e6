"""Communicators, groups of ranks, and the slab layout. No physics."""
