"""What follows from the trait's variances alone: the Bulmer effect and the infinitesimal limit."""
