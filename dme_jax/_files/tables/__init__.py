"""Time series in tables: CSV, spreadsheets and paleoTS files."""
