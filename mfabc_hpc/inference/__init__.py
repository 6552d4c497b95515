"""From data to a posterior: `fit`, the shared samplers, and a sub-package for each method."""
