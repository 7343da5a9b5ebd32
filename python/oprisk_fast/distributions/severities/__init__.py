"""The severity families, each with its formulas, search space and default priors."""
