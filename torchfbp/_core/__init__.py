"""What every layer of the package shares: checks, result containers and tensor utilities."""
