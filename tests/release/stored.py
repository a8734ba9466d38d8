"""The settings that each release's state.db.gz and streams.tar.gz are written and opened with."""

# The most that a duration may be. What must stay open or stored does so for this long.
LONGEST = "3650d"
SHORT = "1s"
# The counts that the tests compare. One that a later version adds is none of a release's business.
JUDGED_COUNTS = (
    *("sent", "received", "delivered", "lost", "duplicated", "corrupted", "unexpected", "late"),
    *("reordered", "unbalanced", "unverified", "withdrawn", "discarded", "repeated", "retracted"),
    "ambiguous",
)

# For each flow: its deadline, and its other settings.
FLOWS = {
    "faults": (SHORT, ""),
    "tapped": (SHORT, r"id = 'regex:(\d+)'" + "\npreview = 20"),
    "missing": (SHORT, "windowed = true"),
    "open": (LONGEST, ""),
    "fold": (LONGEST, "max_tracked = 4"),
    "window": (LONGEST, "windowed = true"),
    "order": (LONGEST, "ordered = true"),
    "blind": (LONGEST, ""),
    "live": (LONGEST, ""),
    "journal": (LONGEST, ""),
    "journal-window": (LONGEST, "windowed = true"),
}


def settings(probes, taps, *, interval="100ms", timeout="30s", hurried=(), nats=None):
    """`taps` are two endpoints. The flows in `hurried` get a short deadline, and so a verdict.

    Given the address of a NATS server, the state is kept there and not in a folder.
    """
    store = f'cluster = {{ nats = "{nats}", replicas = 1 }}' if nats else 'state_dir = "state"'
    text = f"""interval = "{interval}"\n{store}\nretention = "{LONGEST}"
        [probes]\nbind = "{probes}"\nkey = "keys/daemon.key"\ntimeout = "{timeout}"\n"""
    for flow, (deadline, rest) in FLOWS.items():
        text += f'[flows.{flow}]\ndeadline = "{SHORT if flow in hurried else deadline}"\n{rest}\n'
        for point, tap in zip(("sent", "received"), taps, strict=True):
            text += f"[flows.{flow}.points.{point}]\n"
            text += f'connect = "{tap}"\n' if flow == "tapped" else ""
    return text
