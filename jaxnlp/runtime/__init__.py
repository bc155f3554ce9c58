"""Compiling programs, running them from the host, and keeping them in memory and on disk."""
