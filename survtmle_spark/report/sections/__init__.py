"""The page's sections: which plots and tables a run gets, and what is said under them."""
