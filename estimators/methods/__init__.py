"""The SoC methods: one module or folder for each."""
