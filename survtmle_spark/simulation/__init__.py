"""Laws with known truths, and the study that runs the product's own design and core on them."""
