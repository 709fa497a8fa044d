"""What a worker does to a span."""
