package io.xashard;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.util.Objects;
import java.util.Optional;

/** One read or write, for {@link XashardResource#run}. Immutable. */
public final class Op {
  private final JsonObject fields;

  private Op(JsonObject fields) {
    this.fields = fields;
  }

  /** Reads a key under a shared lock. */
  public static Op get(String table, String key) {
    return new Op(keyed("get", table, key));
  }

  /** Reads a key under an exclusive lock, so that a later write of it need not wait. */
  public static Op getForUpdate(String table, String key) {
    JsonObject fields = keyed("get", table, key);
    fields.addProperty("for_update", true);
    return new Op(fields);
  }

  /** Writes a key. */
  public static Op put(String table, String key, JsonElement value) {
    return valued(keyed("put", table, key), "value", value);
  }

  /** Writes a key, and fails if it exists. */
  public static Op insert(String table, String key, JsonElement value) {
    return valued(keyed("insert", table, key), "value", value);
  }

  /** Removes a key. */
  public static Op delete(String table, String key) {
    return new Op(keyed("delete", table, key));
  }

  /** Adds to an integer. A missing key counts as 0. */
  public static Op add(String table, String key, long by) {
    return add(table, key, by, Long.MIN_VALUE, Long.MAX_VALUE);
  }

  /** Adds to an integer, and fails if the sum is below {@code min} or above {@code max}. */
  public static Op add(String table, String key, long by, long min, long max) {
    JsonObject fields = keyed("add", table, key);
    fields.addProperty("by", by);
    fields.addProperty("min", min);
    fields.addProperty("max", max);
    return new Op(fields);
  }

  /** Fails unless the key has this value. */
  public static Op check(String table, String key, JsonElement value) {
    return valued(keyed("check", table, key), "equals", value);
  }

  /** Fails if the key exists. */
  public static Op checkAbsent(String table, String key) {
    JsonObject fields = keyed("check", table, key);
    fields.addProperty("absent", true);
    return new Op(fields);
  }

  /** Reads up to {@code limit} keys with a prefix, from behind {@code after} unless it is null. */
  public static Op scan(String table, String prefix, String after, int limit) {
    JsonObject fields = named("scan", table);
    fields.addProperty("prefix", prefix);
    if (after != null) {
      fields.addProperty("after", after);
    }
    fields.addProperty("limit", limit);
    return new Op(fields);
  }

  /** As {@link #scan}, but the last key first, from ahead of {@code before} unless it is null. */
  public static Op scanBackward(String table, String prefix, String before, int limit) {
    JsonObject fields = scan(table, prefix, null, limit).fields;
    fields.addProperty("reverse", true);
    if (before != null) {
      fields.addProperty("before", before);
    }
    return new Op(fields);
  }

  JsonObject json() {
    return fields;
  }

  String table() {
    return fields.get("table").getAsString();
  }

  /** The text that tells its slot. Empty for a scan of all slots. */
  Optional<String> routingKey() {
    if (fields.has("key")) {
      return Optional.of(fields.get("key").getAsString());
    }
    return Optional.of(fields.get("prefix"))
        .filter(JsonElement::isJsonPrimitive)
        .map(JsonElement::getAsString)
        .filter(prefix -> Slots.tag(prefix).isPresent());
  }

  /** A scan of only this shard's rows of a sharded table. */
  Op on(String shard) {
    JsonObject named = fields.deepCopy();
    named.addProperty("shard", shard);
    return new Op(named);
  }

  int limit() {
    return fields.get("limit").getAsInt();
  }

  boolean isReverse() {
    return fields.has("reverse");
  }

  private static JsonObject named(String op, String table) {
    JsonObject fields = new JsonObject();
    fields.addProperty("op", op);
    fields.addProperty("table", Objects.requireNonNull(table, "table"));
    return fields;
  }

  private static JsonObject keyed(String op, String table, String key) {
    JsonObject fields = named(op, table);
    fields.addProperty("key", Objects.requireNonNull(key, "key"));
    return fields;
  }

  private static Op valued(JsonObject fields, String name, JsonElement value) {
    fields.add(name, Objects.requireNonNull(value, "value: use JsonNull for null").deepCopy());
    return new Op(fields);
  }
}
