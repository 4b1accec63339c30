"""Every use of Lightning's private loops and names, in both of its packages, so that an upgrade breaks only here."""
