"""What clinicians write about a patient: exercise goals, with their adherence, and notes."""
