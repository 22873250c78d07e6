"""Energy levels and bands."""
