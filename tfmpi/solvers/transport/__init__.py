"""The scattering matrices behind tf.transport. All are indexed [outgoing, incoming]."""
