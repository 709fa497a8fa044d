"""The raw store: what gateways and files brought, as it arrived."""
