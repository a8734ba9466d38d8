"""The asyncio shell: sockets, signals and timers. It decides nothing."""
