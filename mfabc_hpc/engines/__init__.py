"""From parameters to predictions, by simulation or by the moment equations."""
