"""The report of a fit: one HTML or Markdown file that needs nothing else."""
