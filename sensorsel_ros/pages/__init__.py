"""What the report and the live page share, and the live page's server."""
