"""A target that is closer to the posterior than the chain is, from the gradients of its density.

Let s be the gradient of the log posterior. Stein's identity says that ``f . s + div f`` has mean 0
under the posterior, for any smooth vector field f. In a chain such features average to a little
more or less than 0, which shows where it was unlucky. Weights that bring them back to 0 undo that.

These are the zero-variance control variates of Mira, Solgi and Imparato (2013), written as weights
as in Chopin and Ducrocq (2021).
"""
