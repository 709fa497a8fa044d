"""Whether a sensor is worn, and how it is mounted."""
