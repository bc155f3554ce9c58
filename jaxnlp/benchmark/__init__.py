"""`python -m jaxnlp.benchmark`, which checks and times a device. Nothing here is public."""
