"""What pages and the API both show, worked out once. Operators' views name no patient."""
