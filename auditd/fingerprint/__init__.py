"""The mathematics: fingerprints of multisets, sequences and values, and their relatives."""

from auditd.fingerprint._field import Frame, Message
from auditd.fingerprint.key import Key, kernel_name
from auditd.fingerprint.multiset import Fingerprint

__all__ = ["Fingerprint", "Frame", "Key", "Message", "kernel_name"]
