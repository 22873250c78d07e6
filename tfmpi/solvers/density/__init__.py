"""Densities of states and numbers of levels, without finding any level."""
