"""The methods: one file or small folder each."""
