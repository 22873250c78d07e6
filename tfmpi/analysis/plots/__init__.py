"""Curves, maps, histograms and the model. choice.py picks among them for a result."""
