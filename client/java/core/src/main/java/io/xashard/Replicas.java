package io.xashard;

import com.google.gson.JsonObject;
import java.net.URI;
import java.time.Duration;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.concurrent.atomic.AtomicInteger;
import javax.transaction.xa.XAException;

/** Sends a request to one replica of a shard, and to the next while they are unavailable. */
final class Replicas {
  private static final long PAUSE_MS = 50;

  private final List<URI> urls;
  private final Transport transport;
  private final Duration retryFor;
  private final AtomicInteger preferred = new AtomicInteger();
  /** Empty until it is known. Replicas of another shard refuse a request that carries it. */
  private volatile String name;
  private final boolean isNameGiven;
  private final ShardUid uid = new ShardUid(this::readyStatus);

  /** What a request allows. One that frees locks must be sent by an interrupted thread too. */
  private enum Delivery {
    READ(true, true),
    WORK(false, true),
    ONCE(false, false),
    UNTIL_ANSWERED(true, false);

    final boolean isRepeatable;
    final boolean isInterruptible;

    Delivery(boolean isRepeatable, boolean isInterruptible) {
      this.isRepeatable = isRepeatable;
      this.isInterruptible = isInterruptible;
    }
  }

  Replicas(String name, List<URI> urls, Transport transport, Duration retryFor) {
    this.name = name;
    isNameGiven = !name.isEmpty();
    this.urls = urls;
    this.transport = transport;
    this.retryFor = retryFor;
  }

  Answer get(String path) {
    return send(Delivery.READ, path, null, Duration.ZERO);
  }

  /** As {@link #postOnce}, but it may wait for locks, and an interrupt ends it. */
  Answer postWork(String path, JsonObject body, Duration lockWait) {
    return send(Delivery.WORK, path, body, lockWait);
  }

  /** For a request that must not take effect twice: an unknown outcome is returned at once. */
  Answer postOnce(String path, JsonObject body) {
    return send(Delivery.ONCE, path, body, Duration.ZERO);
  }

  /** For a request that may be repeated: it is resent after an unknown outcome too. */
  Answer postUntilAnswered(String path, JsonObject body) {
    return send(Delivery.UNTIL_ANSWERED, path, body, Duration.ZERO);
  }

  /** The status of a replica that is ready. Each is asked once at most. */
  Answer readyStatus() {
    Set<String> reasons = new LinkedHashSet<>();
    int first = preferred.get();
    for (int step = 0; step < urls.size(); step++) {
      URI url = urls.get((first + step) % urls.size());
      Answer status = statusAt(url);
      if (status.isSet("ready")) {
        uid.set(status.text("uid"));
        return status;
      }
      reasons.add(
          status.isOk()
              ? url.getAuthority() + " has no primary or is behind: see its status page"
              : status.text("message"));
    }
    return Answer.unavailable(String.join("; ", reasons), true);
  }

  /** If no name was given, takes the one that the replicas agree on. */
  void learnName() throws XashardException {
    if (!name.isEmpty()) {
      return;
    }
    Map<String, URI> shards = new TreeMap<>();
    urls.forEach(url -> shards.put(statusAt(url).text("shard"), url));
    shards.remove("");
    if (shards.size() > 1) {
      throw new XashardException(
          XAException.XAER_RMFAIL,
          "the URLs lead to different shards, " + shards + ": give those of one shard");
    }
    shards.keySet().forEach(only -> name = only);
  }

  /**
   * Whether either can work in, end and recover the other's branches, which takes the same shard
   * and the same token. False if it cannot be known.
   */
  boolean sameAs(Replicas other) {
    boolean isAtSameUrls = Set.copyOf(urls).equals(Set.copyOf(other.urls));
    // Programs older than names may recover with one token what they enlist with another.
    if (equals(other) || isAtSameUrls && !isNameGiven && !other.isNameGiven) {
      return true;
    }
    if (!name.isEmpty() && !other.name.isEmpty() && !name.equals(other.name)) {
      return false;
    }
    return transport.hasTokenOf(other.transport) && (isAtSameUrls || uid.sameAs(other.uid));
  }

  private Answer statusAt(URI url) {
    try {
      return transport.exchange(url.resolve("/v1/status"), name, null, Duration.ZERO);
    } catch (InterruptedException interrupted) {
      Thread.currentThread().interrupt();
      return Answer.interrupted();
    }
  }

  private Answer send(Delivery delivery, String path, JsonObject body, Duration lockWait) {
    long began = System.nanoTime();
    Map<Integer, String> reasons = new TreeMap<>();
    boolean resent = false;
    boolean interrupted = Thread.interrupted();
    try {
      while (!(interrupted && delivery.isInterruptible)) {
        int index = preferred.get();
        Answer answer;
        try {
          answer = transport.exchange(urls.get(index).resolve(path), name, body, lockWait);
        } catch (InterruptedException interrupt) {
          interrupted = true;
          answer = Answer.interrupted();
        }
        if (!answer.isUnavailable()) {
          return new Answer(answer.body(), resent);
        }
        preferred.compareAndSet(index, (index + 1) % urls.size());
        reasons.put(index, answer.text("message"));
        resent |= answer.isUnknown();
        if (resent && !delivery.isRepeatable
            || Duration.ofNanos(System.nanoTime() - began).compareTo(retryFor) >= 0) {
          return Answer.unavailable(
              String.join("; ", new LinkedHashSet<>(reasons.values())), !resent);
        }
        interrupted |= isPauseInterrupted();
      }
      return Answer.interrupted();
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  private static boolean isPauseInterrupted() {
    try {
      Thread.sleep(PAUSE_MS);
      return false;
    } catch (InterruptedException interrupt) {
      return true;
    }
  }
}
