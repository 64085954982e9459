"""Where the work is done, and how it survives an interruption: this machine, a cluster, and checkpoints."""
