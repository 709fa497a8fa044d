"""Charts, drawn on the server as SVG. Their colours come from classes in static/charts.css."""
