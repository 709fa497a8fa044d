"""The rules, each of which gives findings and changes nothing."""
