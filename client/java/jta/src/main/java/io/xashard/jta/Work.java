package io.xashard.jta;

import io.xashard.Result;
import io.xashard.UncheckedXashardException;
import io.xashard.XashardException;
import jakarta.transaction.Status;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import jakarta.transaction.TransactionManager;
import java.util.List;

/** Ops in the calling thread's transaction, which can only roll back if they fail. */
@FunctionalInterface
interface Work {
  List<Result> run(Transaction transaction) throws XashardException;

  static List<Result> runIn(TransactionManager manager, Work work) {
    try {
      Transaction transaction = activeTransaction(manager);
      boolean isDone = false;
      try {
        List<Result> results = work.run(transaction);
        isDone = true;
        return results;
      } catch (XashardException failure) {
        throw new UncheckedXashardException(failure);
      } finally {
        if (!isDone && transaction.getStatus() == Status.STATUS_ACTIVE) {
          transaction.setRollbackOnly();
        }
      }
    } catch (SystemException cause) {
      throw refusedByManager(cause);
    }
  }

  static IllegalStateException refusedByManager(Exception cause) {
    return new IllegalStateException("the transaction manager refuses: " + cause, cause);
  }

  private static Transaction activeTransaction(TransactionManager manager) throws SystemException {
    Transaction transaction = manager.getTransaction();
    if (transaction == null) {
      throw new IllegalStateException(
          "the thread has no transaction: begin one, or call a @Transactional method");
    }
    if (transaction.getStatus() != Status.STATUS_ACTIVE) {
      throw new IllegalStateException(
          "the transaction has failed, timed out or ended: run the work in a new one");
    }
    return transaction;
  }
}
