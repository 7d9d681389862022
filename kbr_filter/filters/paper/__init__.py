"""The paper's rule as a filter: that of its section 4.3, and the rule on drawn pairs."""
