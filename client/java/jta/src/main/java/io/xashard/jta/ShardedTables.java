package io.xashard.jta;

import io.xashard.Op;
import io.xashard.Result;
import io.xashard.Router;
import io.xashard.Shard;
import io.xashard.UncheckedXashardException;
import jakarta.transaction.TransactionManager;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/**
 * Runs ops on sharded tables in the calling thread's JTA transaction, and enlists the shards that
 * own their keys. Thread-safe: make one and keep it.
 */
public final class ShardedTables {
  private final Map<String, TransactionalShard> shards;
  private final TransactionManager manager;
  private final Router router;

  /**
   * Takes each shard that owns slots or may come to, by its name. An op shares the branch of those
   * that are run on its {@link TransactionalShard} directly.
   */
  public ShardedTables(Map<String, TransactionalShard> shards, TransactionManager manager) {
    this.shards = Map.copyOf(shards);
    this.manager = manager;
    Map<String, Shard> plain = new HashMap<>();
    shards.forEach((name, shard) -> plain.put(name, shard.shard()));
    router = new Router(plain);
  }

  /** Runs one op. */
  public Result run(Op op) {
    return run(List.of(op)).get(0);
  }

  /**
   * Runs ops in one round trip for each shard. There is one result for each op.
   *
   * @throws UncheckedXashardException if they fail; the transaction can then only roll back
   * @throws IllegalStateException if the thread has no transaction that can still commit
   */
  public List<Result> run(List<Op> ops) {
    return Work.runIn(
        manager, transaction -> router.run(ops, name -> shards.get(name).resourceIn(transaction)));
  }
}
