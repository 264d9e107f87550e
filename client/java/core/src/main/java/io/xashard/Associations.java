package io.xashard;

import java.util.LinkedHashMap;
import java.util.Map;
import javax.transaction.xa.XAException;

/**
 * The branch that one resource works in, and those that it has suspended.
 *
 * <p>The shard is not told of a suspension. It would suspend all who have joined the branch, and
 * the request could fail, which leaves a manager's thread between two transactions.
 */
final class Associations {
  /** Only branches that other resources finish stay here, so the oldest can go. */
  private static final int MAX_SUSPENDED = 1000;

  private final Map<BranchId, Association> suspended = new LinkedHashMap<>();
  private Association current;
  private XashardException failedStart;

  /** A resource's share in a branch. */
  static final class Association {
    final BranchId branch;
    /** Whether ops went unanswered, so that nobody knows what the branch holds. */
    volatile boolean opsUnanswered;

    Association(BranchId branch) {
      this.branch = branch;
    }
  }

  synchronized Association current() throws XashardException {
    if (current != null) {
      return current;
    }
    // Narayana hides why a start failed.
    if (failedStart != null) {
      throw new XashardException(failedStart.errorCode, failedStart.getMessage());
    }
    throw misuse("the resource has no branch: enlist it in a transaction that has not timed out");
  }

  synchronized void requireNone() throws XashardException {
    if (current != null) {
      throw misuse("the resource is in branch " + current.branch + ": end that first");
    }
  }

  synchronized void started(BranchId branch) {
    current = new Association(branch);
    failedStart = null;
  }

  synchronized void failedToStart(XashardException cause) {
    failedStart = cause;
  }

  synchronized Association suspend(BranchId branch) throws XashardException {
    if (current == null || !current.branch.equals(branch)) {
      throw misuse("the resource is not in branch " + branch + ": start or resume that first");
    }
    if (suspended.size() == MAX_SUSPENDED) {
      suspended.remove(suspended.keySet().iterator().next());
    }
    Association association = remove(branch);
    suspended.put(branch, association);
    return association;
  }

  /** False if this resource did not suspend the branch. */
  synchronized boolean resume(BranchId branch) {
    current = suspended.remove(branch);
    failedStart = null;
    return current != null;
  }

  /** Null if this resource has no share in the branch. */
  synchronized Association remove(BranchId branch) {
    Association association = current;
    if (association == null || !association.branch.equals(branch)) {
      return suspended.remove(branch);
    }
    current = null;
    return association;
  }

  private static XashardException misuse(String message) {
    return new XashardException(XAException.XAER_PROTO, message);
  }
}
