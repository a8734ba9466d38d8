"""The reading end of the spool: it turns rings into evidence, and takes that to a daemon."""
