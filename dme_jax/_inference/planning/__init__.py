"""What an experiment would tell, before it has any data."""
