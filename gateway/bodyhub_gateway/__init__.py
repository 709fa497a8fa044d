"""The home gateway: reads wearables, spools their samples and publishes them."""
