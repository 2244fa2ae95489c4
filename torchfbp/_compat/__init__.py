"""Opening what earlier releases pickled. Nothing else depends on it."""
