"""The asyncio service: taps, the probe server, state, logs and HTTP."""
