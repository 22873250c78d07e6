"""The methods of tf.evolve."""
