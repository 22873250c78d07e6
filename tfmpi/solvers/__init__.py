"""Spectrum, evolution and transport: a model in, a result out. No files."""
