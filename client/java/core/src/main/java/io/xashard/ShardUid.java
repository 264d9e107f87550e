package io.xashard;

import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;

/**
 * What tells a shard from all others, those of the same name too.
 *
 * <p>Atomikos compares resources at each enlistment, under one lock for the whole JVM. So a shard
 * is asked in the background, and only its first answer is waited for, briefly.
 */
final class ShardUid {
  private static final long FIRST_WAIT_MS = 2000;

  private final Runnable ask;
  /** Empty until it is known. */
  private volatile String value = "";

  private CompletableFuture<Void> asking;
  private CompletableFuture<Void> firstWait;

  /** Takes what asks the shard, and calls {@link #set} if it answers. */
  ShardUid(Runnable ask) {
    this.ask = ask;
  }

  void set(String uid) {
    value = uid;
  }

  /** False while either is unknown. */
  boolean sameAs(ShardUid other) {
    CompletableFuture.allOf(learn(), other.learn()).join();
    return !value.isEmpty() && value.equals(other.value);
  }

  private synchronized CompletableFuture<Void> learn() {
    if (!value.isEmpty()) {
      return CompletableFuture.completedFuture(null);
    }
    if (asking == null || asking.isDone()) {
      asking = CompletableFuture.runAsync(ask, ShardUid::startDaemon);
    }
    if (firstWait == null) {
      firstWait =
          asking
              .exceptionally(failure -> null)
              .completeOnTimeout(null, FIRST_WAIT_MS, TimeUnit.MILLISECONDS);
    }
    return firstWait;
  }

  private static void startDaemon(Runnable task) {
    Thread thread = new Thread(task, "xashard-uid");
    thread.setDaemon(true);
    thread.start();
  }
}
