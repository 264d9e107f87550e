package io.xashard;

import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.SortedMap;
import java.util.TreeMap;
import java.util.concurrent.locks.LockSupport;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import javax.transaction.xa.XAException;

/**
 * Runs ops on sharded tables in the branches of the shards that own their keys. Thread-safe: make
 * one and keep it.
 */
public final class Router {
  /** Refusals in a row. The shards of a move learn of its end at slightly different times. */
  private static final int MAX_REFUSALS = 10;

  private static final Duration PAUSE = Duration.ofMillis(20);

  private final Map<String, Shard> shards;
  private final SlotCache cache;

  /** The branches of one transaction. */
  @FunctionalInterface
  public interface Branches {
    /** The resource of this shard, enlisted. Each call for a shard must give the same branch. */
    XashardResource at(String shard) throws XashardException;
  }

  /** Takes each shard that owns slots or may come to, by its name. Connects to nothing yet. */
  public Router(Map<String, Shard> shards) {
    if (shards.isEmpty()) {
      throw new IllegalArgumentException("there is no shard: give all that own slots");
    }
    this.shards = new TreeMap<>(shards);
    cache = new SlotCache(this.shards);
  }

  /**
   * Gives one result for each op, as if they ran in turn.
   *
   * @throws XashardException if one fails. Others may have run, so roll the transaction back.
   */
  public List<Result> run(List<Op> ops, Branches branches) throws XashardException {
    return ops.isEmpty() ? List.of() : new Call(List.copyOf(ops), branches).run();
  }

  private final class Call {
    private final List<Op> ops;
    private final Branches branches;
    private final Set<String> tables;
    private final Result[] results;
    private Slots slots;

    Call(List<Op> ops, Branches branches) throws XashardException {
      this.ops = ops;
      this.branches = branches;
      tables = ops.stream().map(Op::table).collect(Collectors.toSet());
      results = new Result[ops.size()];
      slots = cache.with(tables);
    }

    List<Result> run() throws XashardException {
      int first = 0;
      for (int index = 0; index < ops.size(); index++) {
        // It must see the writes before it, and none of those behind it.
        if (ops.get(index).routingKey().isEmpty()) {
          runAtOwners(first, index);
          results[index] = scanAllOwners(index);
          first = index + 1;
        }
      }
      runAtOwners(first, ops.size());
      return List.of(results);
    }

    /** Shards are taken in the order of their names, so that two such calls do not deadlock. */
    private void runAtOwners(int first, int end) throws XashardException {
      int refusals = 0;
      SortedMap<String, List<Integer>> left = unansweredByOwner(first, end);
      while (!left.isEmpty()) {
        String shard = left.firstKey();
        List<Integer> indexes = left.remove(shard);
        try {
          List<Result> answered = send(shard, indexes.stream().map(ops::get).toList(), indexes);
          for (int index = 0; index < indexes.size(); index++) {
            results[indexes.get(index)] = answered.get(index);
          }
          refusals = 0;
        } catch (XashardException refusal) {
          if (refusal.owner().isEmpty() || refusals == MAX_REFUSALS) {
            throw refusal;
          }
          LockSupport.parkNanos(PAUSE.multipliedBy(refusals++).toNanos());
          // None of these ops ran. The refusal names one key's owner, and its shard's map all.
          slots = cache.renew(shard, tables);
          left = unansweredByOwner(first, end);
        }
      }
    }

    private SortedMap<String, List<Integer>> unansweredByOwner(int first, int end) {
      return IntStream.range(first, end)
          .filter(index -> results[index] == null)
          .boxed()
          .collect(Collectors.groupingBy(this::owner, TreeMap::new, Collectors.toList()));
    }

    private String owner(int index) {
      Op op = ops.get(index);
      return slots.owner(op.table(), op.routingKey().orElseThrow()).orElseThrow();
    }

    /**
     * A shard that is scanned neither gains nor loses a slot until its branch ends. So the scan is
     * whole once a map from after the last of them names no other owner.
     */
    private Result scanAllOwners(int index) throws XashardException {
      Op scan = ops.get(index);
      Map<String, Result> pages = new HashMap<>();
      List<String> left = new ArrayList<>(slots.owners());
      while (!left.isEmpty()) {
        for (String shard : left) {
          pages.put(shard, send(shard, List.of(scan.on(shard)), List.of(index)).get(0));
        }
        slots = cache.renew(left.get(0), tables);
        left = slots.owners().stream().filter(owner -> !pages.containsKey(owner)).toList();
      }
      return Pages.merge(pages.values(), scan.limit(), scan.isReverse());
    }

    private List<Result> send(String shard, List<Op> some, List<Integer> indexes)
        throws XashardException {
      if (!shards.containsKey(shard)) {
        throw new XashardException(
            XAException.XAER_INVAL,
            "shard %s owns keys of table \"%s\", and is not among %s: give the program its URLs"
                .formatted(shard, some.get(0).table(), shards.keySet()),
            indexes.get(0),
            null);
      }
      try {
        return branches.at(shard).run(some);
      } catch (XashardException failure) {
        throw failure.renumbered(indexes);
      }
    }
  }
}
