package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;

import com.google.gson.JsonElement;
import com.google.gson.JsonNull;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import org.junit.jupiter.api.Test;

class PagesTest {
  @Test
  void aPageThatEndedEarlyEndsTheMergedOne() {
    assertEquals("[a, b, c] true", merged(9, false, page(true, "a", "c"), page(false, "b", "d")));
    assertEquals("[d, c, b] true", merged(9, true, page(false, "c", "a"), page(true, "d", "b")));
  }

  @Test
  void thereIsMoreOnlyIfARowIsLeftOut() {
    assertEquals("[a, b] true", merged(2, false, page(false, "a", "c"), page(false, "b")));
    assertEquals("[a, b] false", merged(2, false, page(false, "a"), page(false, "b")));
  }

  private static String merged(int limit, boolean isReverse, Result... pages) {
    Result page = Pages.merge(List.of(pages), limit, isReverse);
    return page.rows().keySet() + " " + page.more();
  }

  private static Result page(boolean more, String... keys) {
    Map<String, JsonElement> rows = new LinkedHashMap<>();
    List.of(keys).forEach(key -> rows.put(key, JsonNull.INSTANCE));
    return new Result(false, Optional.empty(), rows, more);
  }
}
