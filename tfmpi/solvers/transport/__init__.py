"""The matrices behind tf.scattering and tf.transport. All are indexed [outgoing, incoming]."""
