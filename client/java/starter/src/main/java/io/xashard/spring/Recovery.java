package io.xashard.spring;

import java.util.List;
import org.springframework.core.env.Environment;

/**
 * The shards' place in the transaction manager's recovery.
 *
 * @param removals what takes each of them out again
 */
record Recovery(List<Runnable> removals) implements AutoCloseable {
  static final String BEAN = "xashardRecovery";

  /** By default a manager logs beside the program, where a new build or container has nothing. */
  static void requireLog(String property, Environment environment) {
    if (environment.getProperty(property, "").isBlank()) {
      throw new IllegalStateException(
          property
              + " is not set, and a manager that loses its log rolls back half of a commit:"
              + " give each instance a folder of its own, which outlives it");
    }
  }

  @Override
  public void close() {
    removals.forEach(Runnable::run);
  }
}
