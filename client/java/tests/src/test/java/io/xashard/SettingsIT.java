package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.arjuna.ats.arjuna.common.recoveryPropertyManager;
import com.atomikos.spring.AtomikosAutoConfiguration;
import dev.snowdrop.boot.narayana.autoconfigure.NarayanaAutoConfiguration;
import io.xashard.spring.XashardAutoConfiguration;
import java.io.File;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.api.io.TempDir;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.actuate.health.HealthIndicator;
import org.springframework.boot.autoconfigure.ImportAutoConfiguration;
import org.springframework.context.ConfigurableApplicationContext;

/** What the starter makes of its properties. */
class SettingsIT {
  private static final String EAST = "--xashard.shards.east.";
  private static final String URLS = EAST + "urls=" + Servers.SECURE_URL;
  private static final String NODE = "--narayana.node-identifier=settings";
  private static final String LOG = "--narayana.log-dir=" + Servers.FOLDER.resolve("settings");
  private static final String ATOMIKOS_NAME =
      "--atomikos.properties.transaction-manager-unique-name=";
  private static final String ATOMIKOS_LOG =
      "--atomikos.properties.log-base-dir=" + Servers.FOLDER.resolve("settings-atomikos");
  /** Atomikos runs its recovery as it stops. */
  private static final String REACHABLE = EAST + "urls=" + String.join(",", Servers.eastUrls());

  @TempDir private Path folder;

  @ImportAutoConfiguration({NarayanaAutoConfiguration.class, XashardAutoConfiguration.class})
  static class Program {
    public static void main(String[] arguments) {
      SpringApplication.run(Program.class, arguments).close();
    }
  }

  @ImportAutoConfiguration({AtomikosAutoConfiguration.class, XashardAutoConfiguration.class})
  static class AtomikosProgram {}

  @Test
  void aTokenFileIsReadAgainAndHealthFollows() throws Exception {
    Path token = Files.writeString(folder.resolve("token"), "outdated");
    String ca = EAST + "ca=" + Servers.FOLDER.resolve("tls.crt");
    try (ConfigurableApplicationContext context =
        start(Program.class, URLS, NODE, LOG, ca, EAST + "token-file=" + token)) {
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
    assertRefused("xashard.shards.east.lockwiat", URLS, NODE, LOG, EAST + "lockwiat=1s");
    assertRefused("has no URL", NODE, LOG, EAST + "token=t");
    assertRefused("lockWait is over 24 hours", URLS, NODE, LOG, EAST + "lock-wait=2d");
    assertRefused("token-file absent", URLS, NODE, LOG, EAST + "token-file=absent");
    assertRefused("remove one", URLS, NODE, LOG, EAST + "token=t", EAST + "token-file=t");
    assertRefused("neither Narayana nor Atomikos", URLS, "--spring.jta.enabled=false");
    assertRefused("narayana.node-identifier is not set", URLS, LOG);
  }

  @Test
  void eitherManagerMustBeToldWhereToKeepItsLog() {
    assertRefused("narayana.log-dir is not set", URLS, NODE);
    String outOfSources = "--atomikos.properties.log-base-name=target/tmlog";
    assertAtomikosRefused(
        "log-base-dir is not set", REACHABLE, ATOMIKOS_NAME + "bank-1.tm", outOfSources);
  }

  @Test
  void atomikosNeedsANameThatLastsAndStartsNoOther() {
    assertAtomikosRefused("unique-name is not set", REACHABLE, ATOMIKOS_LOG);
    for (String name : List.of("bank-1", "bank", "bank.tm.tm")) {
      String reason = "\"" + name + "\", and Atomikos would roll back";
      assertAtomikosRefused(reason, REACHABLE, ATOMIKOS_LOG, ATOMIKOS_NAME + name);
    }
    start(AtomikosProgram.class, REACHABLE, ATOMIKOS_LOG, ATOMIKOS_NAME + "bank-1.tm").close();
  }

  @Test
  void narayanaRecoversEveryFewSecondsUnlessToldOtherwise() {
    assertEquals(5, recoveryPeriod(REACHABLE, NODE, LOG));
    assertEquals(7, recoveryPeriod(REACHABLE, NODE, LOG, "--narayana.periodic-recovery-period=7"));
  }

  @Test
  void aSpringThatCannotTakeTheRollbackRuleStopsTheProgram() throws Exception {
    String classPath =
        Path.of("target/old-spring/spring-tx.jar").toAbsolutePath()
            + File.pathSeparator
            + Manager.NARAYANA.classPath();
    List<String> arguments = List.of("-cp", classPath, Program.class.getName(), URLS, NODE, LOG);
    try (Jvm program = Jvm.start(folder.resolve("old.log"), arguments)) {
      program.awaitExit(1);
      String output = Files.readString(program.log());
      assertTrue(output.contains("use Spring Boot 3.4 or later"), output);
    }
  }

  private static int recoveryPeriod(String... arguments) {
    start(Program.class, arguments).close();
    return recoveryPropertyManager.getRecoveryEnvironmentBean().getPeriodicRecoveryPeriod();
  }

  private static void assertRefused(String reason, String... arguments) {
    assertFails(reason, () -> start(Program.class, arguments).close());
  }

  private static void assertAtomikosRefused(String reason, String... arguments) {
    assertFails(reason, () -> start(AtomikosProgram.class, arguments).close());
  }

  private static void assertFails(String reason, Executable program) {
    Throwable refusal = assertThrows(RuntimeException.class, program);
    String messages =
        Stream.iterate(refusal, cause -> cause != null, Throwable::getCause).toList().toString();
    assertTrue(messages.contains(reason), messages);
  }

  private static ConfigurableApplicationContext start(Class<?> program, String... arguments) {
    System.setProperty("CoordinatorEnvironmentBean.transactionStatusManagerEnable", "false");
    return SpringApplication.run(program, arguments);
  }
}
