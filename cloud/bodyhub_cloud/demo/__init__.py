"""`bodyhub demo`: a simulated clinic, or a replay of recordings, on the embedded services."""
