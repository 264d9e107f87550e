package io.xashard;

import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A resource with no data. It lets a test act at an exact point of two-phase commit. */
record Bystander(Step onPrepare, Step onCommit) implements XAResource {
  static final Step NOTHING = () -> {};

  interface Step {
    void run() throws Exception;
  }

  @Override
  public int prepare(Xid xid) throws XAException {
    take(onPrepare);
    return XA_OK;
  }

  @Override
  public void commit(Xid xid, boolean onePhase) throws XAException {
    take(onCommit);
  }

  @Override
  public void start(Xid xid, int flags) {}

  @Override
  public void end(Xid xid, int flags) {}

  @Override
  public void rollback(Xid xid) {}

  @Override
  public void forget(Xid xid) {}

  @Override
  public Xid[] recover(int flags) {
    return new Xid[0];
  }

  @Override
  public boolean isSameRM(XAResource other) {
    return other instanceof Bystander;
  }

  @Override
  public int getTransactionTimeout() {
    return 0;
  }

  @Override
  public boolean setTransactionTimeout(int seconds) {
    return false;
  }

  private static void take(Step step) throws XAException {
    try {
      step.run();
    } catch (Exception cause) {
      XAException veto = new XAException(XAException.XA_RBOTHER);
      veto.initCause(cause);
      throw veto;
    }
  }
}
