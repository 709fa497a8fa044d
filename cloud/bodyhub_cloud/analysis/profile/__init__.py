"""From epochs to what a clinician reads: minutes, days, bouts, rest and trends."""
