"""From a plan and a table to a `Problem`."""
