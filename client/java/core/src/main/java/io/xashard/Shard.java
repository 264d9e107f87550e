package io.xashard;

import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.function.Supplier;
import javax.transaction.xa.XAException;

/** One shard, and the connections to it. Thread-safe: make one and keep it. */
public final class Shard {
  private final Replicas replicas;
  private final Duration lockWait;

  private Shard(Replicas replicas, Duration lockWait) {
    this.replicas = replicas;
    this.lockWait = lockWait;
  }

  /** Takes the URLs of the shard's replicas, or that of a Service in front of them. */
  public static Builder at(String... urls) {
    if (urls.length == 0) {
      throw new IllegalArgumentException("a shard has no URL: give at least one");
    }
    return new Builder(Arrays.stream(urls).map(Shard::origin).toList());
  }

  /** A resource to enlist in a transaction. It costs nothing, and needs no closing. */
  public XashardResource resource() {
    return new XashardResource(replicas, lockWait);
  }

  /**
   * Asks the replicas in turn, once each, for one that is ready.
   *
   * @throws XashardException if none is, with each one's reason
   */
  public ShardStatus status() throws XashardException {
    replicas.learnName();
    Answer status = replicas.readyStatus().orThrow();
    return new ShardStatus(status.text("shard"), status.text("primary"));
  }

  /** Which shard owns which keys of the sharded tables, as this one knows it now. */
  public Slots slots() throws XashardException {
    replicas.learnName();
    Answer answer = replicas.get("/v1/slots");
    if (answer.is("NOT_FOUND")) {
      throw new XashardException(
          XAException.XAER_PROTO, "the replica's release has no sharded tables: upgrade it");
    }
    return new Slots(answer.orThrow().body());
  }

  private static URI origin(String url) {
    if (!url.matches("https?://[^/?#@]+/?")) {
      throw new IllegalArgumentException(url + " is no replica's URL: write http(s)://host:port");
    }
    return URI.create(url);
  }

  /** The settings of a {@link Shard}. */
  public static final class Builder {
    private static final Duration CONNECT_TIMEOUT = Duration.ofSeconds(2);

    private final List<URI> urls;
    private final HttpClient.Builder http =
        HttpClient.newBuilder()
            .version(HttpClient.Version.HTTP_1_1)
            .connectTimeout(CONNECT_TIMEOUT);
    private String name = "";
    private Supplier<String> token = () -> "";
    private Duration lockWait = Duration.ofSeconds(10);
    private Duration answerWait = Duration.ofSeconds(5);
    private Duration retryFor = Duration.ofSeconds(15);

    private Builder(List<URI> urls) {
      this.urls = urls;
    }

    /**
     * The shard's name. A replica of any other shard then refuses every request. Without it, the
     * name is learnt from the replicas that answer first.
     */
    public Builder name(String shard) {
      if (!shard.matches("\\p{Graph}+")) {
        throw new IllegalArgumentException(
            "\"" + shard + "\" is no shard's name: give the one that `xashard status` shows");
      }
      name = shard;
      return this;
    }

    /** The bearer token. */
    public Builder token(String value) {
      Objects.requireNonNull(value, "token");
      return token(() -> value);
    }

    /** A bearer token that may change. It is asked for at each request. */
    public Builder token(Supplier<String> source) {
      token = Objects.requireNonNull(source, "token");
      return this;
    }

    /** Trusts the certificates of this PEM file in place of the JVM's. */
    public Builder ca(Path pem) throws IOException {
      http.sslContext(Trust.of(pem));
      return this;
    }

    /** How long ops may wait for locks. The default is 10 seconds, and the most a day. */
    public Builder lockWait(Duration limit) {
      if (notNegative("lockWait", limit).compareTo(XashardResource.MAX_WAIT) > 0) {
        throw new IllegalArgumentException("lockWait is over 24 hours: give a shorter time");
      }
      lockWait = limit;
      return this;
    }

    /** How long one replica may take to answer, lock waits aside. The default is 5 seconds. */
    public Builder answerWait(Duration limit) {
      if (notNegative("answerWait", limit).isZero()) {
        throw new IllegalArgumentException("answerWait is zero: allow a replica some time");
      }
      answerWait = Collections.min(List.of(limit, XashardResource.MAX_WAIT));
      return this;
    }

    /** How long to keep trying while the shard is unavailable. The default is 15 seconds. */
    public Builder retryFor(Duration limit) {
      retryFor = notNegative("retryFor", limit);
      return this;
    }

    /** Connects to nothing yet. */
    public Shard build() {
      Transport transport = new Transport(http.build(), token, answerWait);
      return new Shard(new Replicas(name, urls, transport, retryFor), lockWait);
    }

    private static Duration notNegative(String setting, Duration limit) {
      if (limit.isNegative()) {
        throw new IllegalArgumentException(setting + " is negative: give a length of time");
      }
      return limit;
    }
  }
}
