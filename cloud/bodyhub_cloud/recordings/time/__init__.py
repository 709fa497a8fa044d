"""From a file's dates, clocks and zones to UTC."""
