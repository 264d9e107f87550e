package io.xashard.spring;

import java.util.List;

/**
 * The shards' place in the transaction manager's recovery.
 *
 * @param removals what takes each of them out again
 */
record Recovery(List<Runnable> removals) implements AutoCloseable {
  static final String BEAN = "xashardRecovery";

  @Override
  public void close() {
    removals.forEach(Runnable::run);
  }
}
