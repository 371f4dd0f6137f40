"""What was observed: series, and the counts of many sites."""
