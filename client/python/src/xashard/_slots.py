"""Where the keys of sharded tables are."""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

_SLOTS = 1024


class Moving(NamedTuple):
    """Slots whose rows are being copied. `source` still owns them."""

    source: str
    target: str
    slots: list[int]


@dataclass(frozen=True)
class Slots:
    shards: dict[str, int] = field(default_factory=dict)
    """How many slots each shard owns. None owns any while there is no sharded table."""
    ranges: dict[str, list[range]] = field(default_factory=dict)
    """Which ones."""
    tables: list[str] = field(default_factory=list)
    """The sharded tables."""
    moving: Moving | None = None

    @classmethod
    def from_answer(cls, answer: Any) -> Self:
        ranges = {
            shard: [range(first, last + 1) for first, last in runs]
            for shard, runs in answer["ranges"].items()
        }
        move = answer["moving"]
        moving = move and Moving(move["from"], move["to"], move["slots"])
        return cls(answer["shards"], ranges, answer["tables"], moving)

    def owner(self, table: str, key: str) -> str | None:
        """The shard that has the key, or None if the table is not sharded."""
        if table not in self.tables:
            return None
        slot = zlib.crc32((_tag(key) or key).encode(errors="replace")) % _SLOTS
        owners = (shard for shard, runs in self.ranges.items() if any(slot in run for run in runs))
        return next(owners, None)


def shards_of(slots: Slots, op: dict[str, Any], own: str) -> set[str]:
    """Where an op runs."""
    if "shard" in op or op["table"] not in slots.tables:
        return {str(op.get("shard", own))}
    # The shard refuses a key that is no text.
    key = str(op.get("key", op.get("prefix", "")))
    if op["op"] == "scan" and not _tag(key):
        return set(slots.ranges)
    return {slots.owner(op["table"], key) or own}


def _tag(key: str) -> str:
    tag, closed, _ = key.partition("{")[2].partition("}")
    return tag if closed else ""
