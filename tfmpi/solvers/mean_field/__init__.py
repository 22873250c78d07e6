"""Self-consistent fields, as a loop round tf.equilibrium."""
