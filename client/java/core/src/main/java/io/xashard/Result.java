package io.xashard;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Optional;

/**
 * What one op gave.
 *
 * @param found for a get or a delete, whether the key existed
 * @param value what a get found, or the sum of an add
 * @param rows what a scan found, in the order of the scan
 * @param more whether a scan stopped before its last row
 */
public record Result(
    boolean found, Optional<JsonElement> value, Map<String, JsonElement> rows, boolean more) {

  static Result of(JsonElement json) {
    JsonObject fields = json.getAsJsonObject();
    Map<String, JsonElement> rows = new LinkedHashMap<>();
    if (fields.has("rows")) {
      for (JsonElement element : fields.getAsJsonArray("rows")) {
        JsonObject row = element.getAsJsonObject();
        rows.put(row.get("key").getAsString(), row.get("value"));
      }
    }
    return new Result(
        isSet(fields, "found"),
        Optional.ofNullable(fields.get("value")),
        rows,
        isSet(fields, "more"));
  }

  private static boolean isSet(JsonObject fields, String flag) {
    return fields.has(flag) && fields.get(flag).getAsBoolean();
  }
}
