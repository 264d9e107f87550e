package io.xashard;

import java.time.Duration;
import java.util.LinkedHashSet;
import java.util.Map;
import java.util.Set;
import javax.transaction.xa.XAException;

/** The last map of the slots that any of some shards gave. Thread-safe. */
final class SlotCache {
  private static final long LIFE_NANOS = Duration.ofSeconds(5).toNanos();

  private final Map<String, Shard> shards;
  private volatile Known known;

  private record Known(Slots slots, String source, long asked) {}

  SlotCache(Map<String, Shard> shards) {
    this.shards = shards;
  }

  /** A recent map in which all these tables are sharded. */
  Slots with(Set<String> tables) throws XashardException {
    Known last = known;
    Set<String> sources = new LinkedHashSet<>();
    if (last != null) {
      if (System.nanoTime() - last.asked < LIFE_NANOS && last.slots.tables().containsAll(tables)) {
        return last.slots;
      }
      sources.add(last.source);
    }
    // One may be down, or so new that it knows of no sharded table yet.
    sources.addAll(shards.keySet());
    XashardException failure = null;
    for (String source : sources) {
      try {
        return renew(source, tables);
      } catch (XashardException refusal) {
        failure = failure == null || refusal.errorCode == XAException.XAER_INVAL ? refusal : failure;
      }
    }
    throw failure;
  }

  /** The map as this shard has it now. */
  Slots renew(String source, Set<String> tables) throws XashardException {
    long asked = System.nanoTime();
    Slots slots = shards.get(source).slots();
    known = new Known(slots, source, asked);
    for (String table : tables) {
      if (!slots.tables().contains(table)) {
        throw new XashardException(
            XAException.XAER_INVAL,
            "table \"" + table + "\" is not sharded: create it so, or run its ops on its shard");
      }
    }
    return slots;
  }
}
