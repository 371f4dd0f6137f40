"""What every covariance of drift needs: a way through time, and a record of it."""
