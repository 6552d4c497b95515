"""What cells do: formulas, the reaction network, conditions, inputs and priors."""
