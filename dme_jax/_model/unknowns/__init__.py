"""Values to fit or to sweep, and models with blanks for them."""
