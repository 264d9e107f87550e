package io.xashard.jta;

import io.xashard.Op;
import io.xashard.Result;
import io.xashard.Shard;
import io.xashard.UncheckedXashardException;
import io.xashard.XashardException;
import io.xashard.XashardResource;
import jakarta.transaction.RollbackException;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import jakarta.transaction.TransactionManager;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;

/**
 * A shard that runs ops in the calling thread's JTA transaction, and enlists itself. Thread-safe:
 * make one for each shard and keep it.
 */
public final class TransactionalShard {
  private final Shard shard;
  private final TransactionManager manager;
  /** An entry goes when the manager lets go of its transaction, however that ended. */
  private final Map<Transaction, XashardResource> enlisted =
      Collections.synchronizedMap(new WeakHashMap<>());

  /** The manager's recovery must know the shard: see the other classes of this package. */
  public TransactionalShard(Shard shard, TransactionManager manager) {
    this.shard = shard;
    this.manager = manager;
  }

  /** Runs one op. */
  public Result run(Op op) {
    return run(List.of(op)).get(0);
  }

  /**
   * Runs ops in one round trip. There is one result for each.
   *
   * @throws UncheckedXashardException if they fail; the transaction can then only roll back
   * @throws IllegalStateException if the thread has no transaction that can still commit
   */
  public List<Result> run(List<Op> ops) {
    return Work.runIn(manager, transaction -> resourceIn(transaction).run(ops));
  }

  Shard shard() {
    return shard;
  }

  XashardResource resourceIn(Transaction transaction) throws XashardException {
    XashardResource resource = enlisted.get(transaction);
    if (resource != null) {
      return resource;
    }
    resource = shard.resource();
    try {
      // If Narayana says no, the resource has no branch, and its ops fail with the reason.
      if (transaction.enlistResource(resource)) {
        enlisted.put(transaction, resource);
      }
      return resource;
    } catch (SystemException | RollbackException refusal) {
      for (Throwable cause = refusal; cause != null; cause = cause.getCause()) {
        if (cause instanceof XashardException failure) {
          throw failure;
        }
      }
      throw Work.refusedByManager(refusal);
    }
  }
}
