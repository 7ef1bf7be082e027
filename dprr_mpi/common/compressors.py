"""The value of --compress: how a change of a vector is written into a message."""

from typing import Any, NamedTuple

BITS = {"float32": 32, "8bit": 8, "4bit": 4}
_EXPECTED = "expected float32, 8bit, 4bit, or top:FRACTION with a fraction above 0 and below 1"


class Compressor(NamedTuple):
    """A message has `bits` for each entry, or else only the largest `fraction` of the entries."""

    bits: int = 0
    fraction: float = 1.0

    def __str__(self) -> str:
        names = {bits: name for name, bits in BITS.items()}
        return names.get(self.bits, f"top:{self.fraction!r}")

    @property
    def sends_every_entry(self) -> bool:
        return self.bits > 0

    @property
    def gain(self) -> float:
        """The share of a link's weight that a round may apply. An entry that is seldom sent acts on
        a stale difference for many rounds. With three times the fraction, gossip on a star or a
        complete graph no longer settles."""
        return min(1.0, 2 * self.fraction)

    @property
    def longest_stride(self) -> float:
        """How far a round may move a disagreement: 1 removes it, and 2 reverses it. Near 2 it
        shrinks so little that a message's error outgrows it. The limits are from trials."""
        return {32: 2.0, 8: 1.9, 4: 1.6, 0: 1.25}[self.bits]


def parse_compressor(value: Any) -> Compressor:
    if str(value) in BITS:
        return Compressor(bits=BITS[str(value)])
    name, _, number = str(value).partition(":")
    try:
        fraction = float(number)
    except ValueError:
        raise ValueError(_EXPECTED) from None
    if name != "top" or not 0 < fraction < 1:
        raise ValueError(_EXPECTED)
    return Compressor(fraction=fraction)
