package io.xashard;

import com.google.gson.JsonElement;
import java.util.Arrays;
import java.util.Collection;
import java.util.Comparator;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.NavigableMap;
import java.util.Optional;
import java.util.TreeMap;

/** Makes one page of those that several shards gave for a scan. */
final class Pages {
  /** That of UTF-8, which a String's own order is not. */
  private static final Comparator<String> KEY_ORDER =
      Comparator.comparing(key -> key.codePoints().toArray(), Arrays::compare);

  private Pages() {}

  static Result merge(Collection<Result> pages, int limit, boolean isReverse) {
    NavigableMap<String, JsonElement> all =
        new TreeMap<>(isReverse ? KEY_ORDER.reversed() : KEY_ORDER);
    pages.forEach(page -> all.putAll(page.rows()));
    boolean more = false;
    for (Result page : pages) {
      // A page may end early for its bytes. Behind its end, rows of its shard would be missing.
      if (page.more()) {
        more = true;
        page.rows().keySet().stream()
            .max(all.comparator())
            .ifPresent(last -> all.tailMap(last, false).clear());
      }
    }
    Map<String, JsonElement> rows = new LinkedHashMap<>();
    all.entrySet().stream().limit(limit).forEach(row -> rows.put(row.getKey(), row.getValue()));
    return new Result(false, Optional.empty(), rows, more || all.size() > limit);
  }
}
