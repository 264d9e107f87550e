package io.xashard.spring;

import io.xashard.Shard;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Optional;

/** The properties under {@code xashard.shards.NAME}. One that is not set is null. */
record ShardProperties(
    List<String> urls,
    String token,
    String tokenFile,
    String ca,
    Duration lockWait,
    Duration answerWait,
    Duration retryFor) {
  static final String PREFIX = "xashard.shards";

  Shard build(String name) {
    try {
      String[] replicas = urls == null ? new String[0] : urls.toArray(String[]::new);
      Shard.Builder shard = Shard.at(replicas).name(name);
      Optional.ofNullable(lockWait).ifPresent(shard::lockWait);
      Optional.ofNullable(answerWait).ifPresent(shard::answerWait);
      Optional.ofNullable(retryFor).ifPresent(shard::retryFor);
      Optional.ofNullable(token).ifPresent(shard::token);
      if (tokenFile != null) {
        if (token != null) {
          throw new IllegalArgumentException("both token and token-file are set: remove one");
        }
        readToken();
        shard.token(this::readToken);
      }
      if (ca != null) {
        shard.ca(Path.of(ca));
      }
      return shard.build();
    } catch (IOException | UncheckedIOException | IllegalArgumentException cause) {
      throw new IllegalArgumentException(PREFIX + "." + name + " is wrong: " + cause, cause);
    }
  }

  private String readToken() {
    try {
      return Files.readString(Path.of(tokenFile)).replace("\uFEFF", "");
    } catch (IOException cause) {
      throw new UncheckedIOException("token-file " + tokenFile + " is no file of UTF-8", cause);
    }
  }

  /** Leaves out the token. */
  @Override
  public String toString() {
    return "shard at " + urls;
  }
}
