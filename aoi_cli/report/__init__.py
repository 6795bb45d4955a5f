"""`aoi report`: runs and saved scores, gathered into one page and its CSV files."""
