"""Target weights under which a chain stands for the posterior, and the tests that guard them."""
