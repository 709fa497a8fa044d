"""The web application: pages for clinicians, operators and administrators, and the API."""
