"""Only until tests/inference/test_synthetic_likelihood.py states this itself."""

METHOD = "sampler.method=synthetic-likelihood"
