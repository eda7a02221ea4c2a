"""The map and the style that the reports and the live page share, and the live page's server."""
