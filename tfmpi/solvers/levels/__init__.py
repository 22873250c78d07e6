"""How tf.spectrum finds levels, and establishes that none is missing."""
