package io.xashard;

import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.nio.charset.StandardCharsets;
import java.util.Collections;
import java.util.NavigableMap;
import java.util.Optional;
import java.util.Set;
import java.util.SortedSet;
import java.util.TreeMap;
import java.util.TreeSet;
import java.util.stream.Collectors;
import java.util.zip.CRC32;

/** Which shard owned which keys of the sharded tables when it was asked. Immutable. */
public final class Slots {
  private static final int COUNT = 1024;

  private final Set<String> tables;
  /** By the first slot of each run. */
  private final NavigableMap<Integer, String> owners = new TreeMap<>();

  Slots(JsonObject answer) {
    tables =
        answer.getAsJsonArray("tables").asList().stream()
            .map(JsonElement::getAsString)
            .collect(Collectors.toUnmodifiableSet());
    JsonObject ranges = answer.getAsJsonObject("ranges");
    for (String shard : ranges.keySet()) {
      for (JsonElement run : ranges.getAsJsonArray(shard)) {
        owners.put(((JsonArray) run).get(0).getAsInt(), shard);
      }
    }
  }

  /** The sharded tables. */
  public Set<String> tables() {
    return tables;
  }

  /** The shards that own slots. */
  public SortedSet<String> owners() {
    return Collections.unmodifiableSortedSet(new TreeSet<>(owners.values()));
  }

  /** The shard that has the key. Empty if the table is not sharded. */
  public Optional<String> owner(String table, String key) {
    if (!tables.contains(table)) {
      return Optional.empty();
    }
    CRC32 hash = new CRC32();
    hash.update(tag(key).orElse(key).getBytes(StandardCharsets.UTF_8));
    return Optional.of(owners.floorEntry((int) (hash.getValue() % COUNT)).getValue());
  }

  /** What is between the first opening brace and the next closing one, unless that is nothing. */
  static Optional<String> tag(String key) {
    int open = key.indexOf('{');
    int close = key.indexOf('}', open + 1);
    boolean isWhole = open >= 0 && close > open + 1;
    return isWhole ? Optional.of(key.substring(open + 1, close)) : Optional.empty();
  }
}
