"""Models with kinks under the default call, beside IPOPT on smooth forms that are made by hand."""
