"""What the workers' group commits for a partition."""

from typing import NamedTuple, Self

_SAVED = "saved="


class Commit(NamedTuple):
    """The offset is `answered`. Its metadata is `saved=OFFSET` where that differs, and else empty."""

    answered: int
    """Every message before this offset has its results published."""
    saved: int
    """Every message before this one is in the saved state too."""

    @classmethod
    def of(cls, offset: int, metadata: str | None) -> Self:
        """With other metadata, such as that of a tool that reset the offset, only the bookmark knows what is saved."""
        before, _, digits = (metadata or "").partition(_SAVED)
        return cls(offset, min(int(digits), offset) if not before and digits.isdecimal() else offset)

    @property
    def metadata(self) -> str:
        return f"{_SAVED}{self.saved}" if self.saved < self.answered else ""
