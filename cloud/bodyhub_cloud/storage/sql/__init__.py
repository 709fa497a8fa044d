"""The SQL database: its connections, tables and migrations, and the working copies kept in it."""
