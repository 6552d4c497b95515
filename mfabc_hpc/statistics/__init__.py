"""The kinds of statistic that can be fitted, and the distance between two vectors of them."""
