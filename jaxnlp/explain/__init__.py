"""What an answer means, in the user's own names. It runs on the host, after the solve."""

from jaxnlp.explain.driver import explain

__all__ = ["explain"]
