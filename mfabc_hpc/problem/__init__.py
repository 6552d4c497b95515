"""What the user states: run file, network, formulas, priors and measurements."""
