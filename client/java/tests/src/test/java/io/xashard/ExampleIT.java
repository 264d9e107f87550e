package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Path;
import java.util.List;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** The example's jar, as its reader runs it. */
class ExampleIT {
  @Test
  void aRefusedTopUpLeavesTheAccountAsItWas(@TempDir Path folder) throws Exception {
    String jar = Path.of("../example/target/example.jar").toAbsolutePath().toString();
    String urls = "--xashard.shards.east.urls=" + String.join(",", Servers.eastUrls());
    Servers.awaitAllReady();
    try (Jvm example =
        Jvm.start(folder.resolve("example.log"), List.of("-jar", jar, urls, "30", "500", "20"))) {
      example.awaitExit(0);
      assertEquals(
          List.of("30: account 970, wallet 30", "20: account 950, wallet 50"),
          example.lines("moved "));
      assertEquals(List.of("500: account 970, wallet 30"), example.lines("did not move "));
    }
    assertEquals("50", Servers.read("cash", "ann"));
  }
}
