"""What every other package stands on: time and spans, errors, settings, and how a service stops."""
