package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.gson.JsonParser;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.SQLException;
import java.util.List;
import java.util.stream.Stream;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** Kills primaries and then the program under load, and lets the starter's recovery finish. */
class CrashIT {
  private static final String ACKNOWLEDGED = "acknowledged ";
  private static final int ORDERS_BETWEEN_KILLS = 15;

  /** Atomikos keeps its timeout of 10 s as the least time that it waits for an unknown branch. */
  static final List<String> PROMPT_RECOVERY =
      List.of(
          "--narayana.periodic-recovery-period=1",
          "--narayana.recovery-backoff-period=1",
          "--atomikos.properties.max-timeout=10s",
          "--atomikos.properties.recovery.delay=2s");

  private Broker broker;

  @BeforeEach
  void startBroker() throws Exception {
    broker = new Broker();
    Servers.awaitAllReady();
  }

  @AfterEach
  void stopBroker() throws Exception {
    broker.stop();
  }

  @ParameterizedTest
  @EnumSource
  void afterRecoveryAllSidesAgreeAndNothingAcknowledgedIsMissing(Manager manager) throws Exception {
    Path folder = Files.createDirectory(Servers.FOLDER.resolve("crash-" + manager));
    List<String> arguments = Shop.arguments(manager, folder.resolve("log"));
    String prefix = manager + "-";
    Jvm shop =
        Jvm.ofClass(folder.resolve("shop.log"), manager, DoomedShop.class, with(arguments, prefix));
    try (shop) {
      awaitMoreOrders(shop, prefix);
      for (int kill = 0; kill < 2; kill++) {
        Servers.killPrimary();
        Servers.awaitAllReady();
        awaitMoreOrders(shop, prefix);
      }
      for (DoomedShop.Point point : DoomedShop.Point.values()) {
        shop.process().outputWriter().append(point + "\n").flush();
        shop.awaitLines("stopped " + point, 1);
      }
    }
    assertStoppedHalfway(shop);
    Servers.killPrimary();

    arguments.addAll(PROMPT_RECOVERY);
    Path log = folder.resolve("again.log");
    try (Jvm again = Jvm.ofClass(log, manager, DoomedShop.class, arguments)) {
      again.awaitLines("started", 1);
      Servers.await("recovery: see " + again.log(), () -> prepared().equals(List.of(0, 0, 0)));
    }

    List<String> paid = paid(prefix);
    List<String> booked = booked(prefix);
    assertEquals(booked, paid.stream().filter(id -> id.startsWith(prefix + "all-")).toList());
    assertEquals(booked, broker.messages());
    List<String> acknowledged = shop.lines(ACKNOWLEDGED);
    assertEquals(List.of(), acknowledged.stream().filter(id -> !paid.contains(id)).toList());
    assertEquals(List.of(), shop.lines("refused ").stream().filter(paid::contains).toList());
    for (DoomedShop.Point point : DoomedShop.Point.values()) {
      assertEquals(point != DoomedShop.Point.ALL_PREPARED, paid.contains(stopped(shop, point)));
    }
    System.out.printf(
        "%s: %d acknowledged, %d refused, %d unknown%n",
        manager, acknowledged.size(), shop.lines("refused ").size(), shop.lines("unknown ").size());
  }

  /** Without this the test could pass with nothing to recover. */
  private void assertStoppedHalfway(Jvm shop) throws Exception {
    String inDatabase = stopped(shop, DoomedShop.Point.DATABASE_COMMITTED);
    assertEquals(List.of(inDatabase), booked(inDatabase).stream().limit(1).toList());
    assertNull(Servers.read("paid", inDatabase));
    String inShard = stopped(shop, DoomedShop.Point.SHARD_COMMITTED);
    assertEquals("30", Servers.read("paid", inShard));
    assertFalse(broker.messages().contains(inShard));
    List<Integer> prepared = prepared();
    assertTrue(
        prepared.get(0) >= 2 && prepared.get(1) >= 3 && prepared.get(2) >= 4, prepared.toString());
  }

  private static List<String> with(List<String> arguments, String prefix) {
    return Stream.concat(arguments.stream(), Stream.of("--orders=" + prefix)).toList();
  }

  private static void awaitMoreOrders(Jvm shop, String prefix) throws Exception {
    for (String kind : List.of("all-", "lone-")) {
      String line = ACKNOWLEDGED + prefix + kind;
      shop.awaitLines(line, shop.lines(line).size() + ORDERS_BETWEEN_KILLS);
    }
  }

  private static String stopped(Jvm shop, DoomedShop.Point point) throws IOException {
    return shop.lines("stopped " + point + " ").get(0);
  }

  /** In the database, the shard and the broker. */
  private List<Integer> prepared() throws Exception {
    return List.of(
        Servers.query("select gid from pg_prepared_xacts").size(),
        Application.EAST.resource().recover(XAResource.TMSTARTRSCAN).length,
        broker.prepared());
  }

  private static List<String> booked(String prefix) throws SQLException {
    return Servers.query("select id from orders").stream()
        .filter(id -> id.startsWith(prefix))
        .sorted()
        .toList();
  }

  /** Each was paid once. */
  private static List<String> paid(String prefix) throws Exception {
    String scan = "/v1/tables/paid/keys?limit=10000&prefix=" + prefix;
    Result page = Result.of(JsonParser.parseString(Servers.send(0, "GET", scan, "").body()));
    assertFalse(page.more());
    page.rows().forEach((id, amount) -> assertEquals(30, amount.getAsInt(), id));
    return List.copyOf(page.rows().keySet());
  }
}
