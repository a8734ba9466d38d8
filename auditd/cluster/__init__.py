"""Daemons that share their flows through NATS. Each flow has an audit and a clock of its own."""
