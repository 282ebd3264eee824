"""The Pyro model, its guides, emissions and priors."""
