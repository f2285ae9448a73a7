"""The checked models that backends receive, with their families, links, priors and likelihoods."""
