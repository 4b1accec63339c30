"""Every use of Lightning's and torch's private names, so that an upgrade breaks here and nowhere else."""
