"""A model of the clinic, and a state machine that holds the product to it."""
