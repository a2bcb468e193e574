"""The page on which people label: what it shows, who gets which row, and its server."""
