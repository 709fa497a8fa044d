"""What the operator's pages and routes show. None of it names a patient or tells their activity."""
