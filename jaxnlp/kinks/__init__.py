"""Kinks in the interior point: maxima, absolute values and norms.

Once kinks obstruct the steps, each is rounded over a width that falls with μ, and its slope becomes
an unknown of Newton's method, as in Chan, Golub and Mulet (1999). The slopes are eliminated kink by
kink, so that the method sees the user's variables and rows, and one more term in the Hessian.
"""
