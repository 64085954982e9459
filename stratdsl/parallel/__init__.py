"""The communicator through which shards of the strata exchange arrays, and this machine's resources."""
