"""Speed and memory beside other tools, measured side by side. `make benchmark` runs them."""
