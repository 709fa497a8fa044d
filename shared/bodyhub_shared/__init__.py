"""What the gateway and the cloud must agree on."""
