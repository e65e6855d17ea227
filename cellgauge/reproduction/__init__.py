"""The papers' experiments on public data. Each module has `reproduce(data: DataFolder) -> Table`."""
