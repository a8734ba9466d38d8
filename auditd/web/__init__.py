"""The HTTP routes: status, metrics and the page."""
