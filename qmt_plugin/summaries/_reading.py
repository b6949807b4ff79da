"""How a file was read, for the summaries of what came from it."""

from dataclasses import dataclass, replace

from qmt_plugin.summaries._summary import Summary

_MOST_LISTED = 12


@dataclass(frozen=True)
class Reading:
    """What was made of a file.

    Attributes:
        columns: Each column's heading and its role, or why it needs none.
        rows: Which rows were used.
        doubts: What may have been misread.
    """

    columns: tuple[tuple[str, str], ...]
    rows: str
    doubts: tuple[str, ...] = ()

    def added_to(self, summary: Summary, *facts: tuple[str, str]) -> Summary:
        """Return a summary that tells of the file too."""
        by_role: dict[str, list[str]] = {}
        for heading, role in self.columns:
            by_role.setdefault(role, []).append(heading)
        columns = "; ".join(f"{listing(headings)} as {role}" for role, headings in by_role.items())
        reading_facts = ("Columns read", columns), ("Rows read", self.rows), *facts
        return replace(
            summary,
            facts=[*summary.facts, *reading_facts],
            warnings=[*self.doubts, *summary.warnings],
        )


def listing(labels: list[str] | tuple[str, ...]) -> str:
    """Write labels in their order, without the middle of a long list."""
    if len(labels) <= _MOST_LISTED:
        return ", ".join(map(repr, labels))
    return f"{listing(labels[:4])}, ..., {labels[-1]!r}"
