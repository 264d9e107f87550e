package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import dev.snowdrop.boot.narayana.autoconfigure.NarayanaAutoConfiguration;
import io.xashard.spring.XashardAutoConfiguration;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.springframework.boot.actuate.health.HealthIndicator;
import org.springframework.boot.autoconfigure.ImportAutoConfiguration;
import org.springframework.boot.builder.SpringApplicationBuilder;
import org.springframework.context.ConfigurableApplicationContext;

/** What the starter makes of its properties. */
class SettingsIT {
  private static final String EAST = "--xashard.shards.east.";
  private static final String URLS = EAST + "urls=" + Servers.SECURE_URL;
  private static final String NODE = "--narayana.node-identifier=settings";

  @TempDir private Path folder;

  @ImportAutoConfiguration({NarayanaAutoConfiguration.class, XashardAutoConfiguration.class})
  static class Program {}

  @Test
  void aTokenFileIsReadAgainAndHealthFollows() throws Exception {
    Path token = Files.writeString(folder.resolve("token"), "outdated");
    String ca = EAST + "ca=" + Servers.FOLDER.resolve("tls.crt");
    try (ConfigurableApplicationContext context =
        start(URLS, NODE, ca, EAST + "token-file=" + token)) {
      HealthIndicator health = context.getBean(HealthIndicator.class);
      assertEquals("DOWN", health.health().getStatus().getCode());
      Files.delete(token);
      assertTrue(health.health().getDetails().toString().contains("token cannot be read"));
      Files.writeString(token, "\uFEFF" + Files.readString(Servers.FOLDER.resolve("token")));
      assertEquals("UP", health.health().getStatus().getCode());
    }
  }

  @Test
  void aWrongSettingStopsTheProgramAndIsNamed() {
    assertRefused("xashard.shards.east.lockwiat", URLS, NODE, EAST + "lockwiat=1s");
    assertRefused("has no URL", NODE, EAST + "token=t");
    assertRefused("lockWait is over 24 hours", URLS, NODE, EAST + "lock-wait=2d");
    assertRefused("token-file absent", URLS, NODE, EAST + "token-file=absent");
    assertRefused("remove one", URLS, NODE, EAST + "token=t", EAST + "token-file=t");
    assertRefused("neither Narayana nor Atomikos", URLS, "--spring.jta.enabled=false");
    assertRefused("narayana.node-identifier is not set", URLS);
  }

  private static void assertRefused(String reason, String... arguments) {
    Throwable refusal = assertThrows(RuntimeException.class, () -> start(arguments).close());
    String messages =
        Stream.iterate(refusal, cause -> cause != null, Throwable::getCause).toList().toString();
    assertTrue(messages.contains(reason), messages);
  }

  private static ConfigurableApplicationContext start(String... arguments) {
    System.setProperty("CoordinatorEnvironmentBean.transactionStatusManagerEnable", "false");
    return new SpringApplicationBuilder(Program.class)
        .properties("narayana.log-dir=" + Servers.FOLDER.resolve("settings"))
        .run(arguments);
  }
}
