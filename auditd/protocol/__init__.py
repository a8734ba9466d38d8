"""What two processes must agree on: wire messages, the rules for reading one, and key files."""
