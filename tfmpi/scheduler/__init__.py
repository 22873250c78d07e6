"""tf.sweep: dealing tasks to groups of ranks, averaging, stopping and progress. No physics."""
