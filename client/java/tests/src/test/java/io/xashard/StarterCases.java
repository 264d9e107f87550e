package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.xashard.jta.TransactionalShard;
import jakarta.transaction.TransactionManager;
import java.util.List;
import java.util.Map;
import java.util.OptionalInt;
import java.util.UUID;
import javax.transaction.xa.XAException;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.TestInstance;
import org.springframework.boot.actuate.health.Health;
import org.springframework.boot.actuate.health.HealthIndicator;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.transaction.TransactionSystemException;
import org.springframework.transaction.UnexpectedRollbackException;

/** What {@code @Transactional} must do under either manager. */
@TestInstance(TestInstance.Lifecycle.PER_CLASS)
abstract class StarterCases {
  private final Manager manager;
  private Broker broker;
  private ConfigurableApplicationContext context;
  private Shop shop;
  private TransactionalShard east;
  private String order;

  StarterCases(Manager manager) {
    this.manager = manager;
  }

  @BeforeAll
  void start() throws Exception {
    broker = new Broker();
    List<String> arguments = Shop.arguments(manager, Servers.FOLDER.resolve("starter-" + manager));
    arguments.addAll(
        List.of(
            "--atomikos.properties.default-jta-timeout=60s",
            "--xashard.shards.east.retry-for=60s",
            "--xashard.shards.west.urls=" + Servers.url(Servers.WEST),
            "--xashard.shards.north.urls=" + Servers.url(Servers.WEST),
            "--xashard.shards.north.retry-for=0s"));
    context = Shop.start(arguments);
    shop = context.getBean(Shop.class);
    east = shard("east");
  }

  @AfterAll
  void stop() throws Exception {
    context.close();
    broker.stop();
  }

  @BeforeEach
  void awaitShard() throws Exception {
    order = UUID.randomUUID().toString();
    Servers.awaitAllReady();
  }

  @Test
  void theChosenManagerRuns() {
    String type = context.getBean(TransactionManager.class).getClass().getName();
    assertEquals(manager == Manager.ATOMIKOS, type.startsWith("com.atomikos"), type);
  }

  @Test
  void aMethodCommitsInTwoShardsTheDatabaseAndTheQueue() throws Exception {
    shop.transact(
        () -> {
          shop.order(order);
          shard("west").run(Op.add("paid", order, -30));
          assertEquals(30, east.run(Op.get("paid", order)).value().orElseThrow().getAsInt());
        });
    assertEnded(order, true);
    String key = "/v1/tables/paid/keys/" + order;
    assertEquals("-30", Servers.send(Servers.WEST, "GET", key, "").body().strip());
  }

  @Test
  void aRefusedOpRollsBackTheDatabaseAndTheQueue() throws Exception {
    UncheckedXashardException refusal = assertOrderFails(() -> east.run(overdraft()));
    assertEquals(XAException.XA_RBINTEGRITY, refusal.errorCode());
    assertEquals(OptionalInt.of(0), refusal.op());
  }

  @Test
  void aMalformedOpRollsBackEvenIfItsExceptionIsCaught() throws Exception {
    Shop.Work work =
        () -> {
          shop.order(order);
          assertThrows(UncheckedXashardException.class, () -> east.run(malformed()));
        };
    assertThrows(UnexpectedRollbackException.class, () -> shop.transact(work));
    assertEnded(order, false);
  }

  @Test
  void theCheckedExceptionOfABareResourceRollsBack() throws Exception {
    XashardResource resource = context.getBean("eastShard", Shard.class).resource();
    Shop.Work work =
        () -> {
          shop.book(order);
          context.getBean(TransactionManager.class).getTransaction().enlistResource(resource);
          resource.run(malformed());
        };
    assertThrows(XashardException.class, () -> shop.transact(work));
    assertEnded(order, false);
  }

  @Test
  void aBareResourceThatCannotStartRollsBack() throws Exception {
    XashardResource resource = context.getBean("northShard", Shard.class).resource();
    Shop.Work work =
        () -> {
          shop.book(order);
          context.getBean(TransactionManager.class).getTransaction().enlistResource(resource);
          resource.run(Op.add("paid", order, 1));
        };
    assertThrows(Exception.class, () -> shop.transact(work));
    assertEnded(order, false);
  }

  @Test
  void aUrlOfAnotherShardIsRefusedByName() throws Exception {
    Exception refusal = assertOrderFails(() -> shard("north").run(Op.add("paid", order, 1)));
    assertTrue(refusal.getMessage().contains("shard west, not of \"north\""), refusal.getMessage());
  }

  @Test
  void opsOutsideATransactionAreRefused() throws Exception {
    Exception refusal = assertThrows(IllegalStateException.class, () -> shop.pay(order));
    assertTrue(refusal.getMessage().contains("@Transactional"));
    assertEnded(order, false);
  }

  @Test
  void innerTransactionsOutliveAnOuterOneThatRollsBack() throws Exception {
    assertOrderFails(
        () -> {
          shop.transactApart(() -> shop.order(order + "-1"));
          shop.transactApart(() -> shop.order(order + "-2"));
          east.run(overdraft());
        });
    assertEnded(order + "-1", true);
    assertEnded(order + "-2", true);
  }

  @Test
  void aFailoverAroundRequiresNewFailsOnlyTheOuterTransaction() throws Exception {
    Shop.Work outer =
        () -> {
          shop.order(order);
          shop.transactApart(
              () -> {
                Servers.killPrimary();
                Servers.awaitAllReady();
                shop.order(order + "-inner");
              });
        };
    assertThrows(UnexpectedRollbackException.class, () -> shop.transact(outer));
    shop.transact(() -> shop.order(order + "-later"));
    assertEnded(order, false);
    assertEnded(order + "-inner", true);
    assertEnded(order + "-later", true);
  }

  @Test
  void requiresNewWorksAfterARefusedOp() throws Exception {
    Shop.Work outer =
        () -> {
          shop.book(order);
          assertThrows(UncheckedXashardException.class, () -> east.run(overdraft()));
          shop.transactApart(() -> shop.order(order + "-inner"));
        };
    assertThrows(UnexpectedRollbackException.class, () -> shop.transact(outer));
    shop.transact(() -> shop.order(order + "-later"));
    assertEnded(order, false);
    assertEnded(order + "-inner", true);
    assertEnded(order + "-later", true);
  }

  @Test
  void anInterruptedThreadFreesItsLocks() throws Exception {
    Shop.Work work =
        () -> {
          shop.pay(order);
          Thread.currentThread().interrupt();
          shop.pay(order);
        };
    Throwable failure = assertThrows(RuntimeException.class, () -> shop.transact(work));
    assertTrue(Thread.interrupted());
    // Atomikos rolls back, and then fails to write its own log on an interrupted thread.
    if (manager == Manager.ATOMIKOS && failure instanceof TransactionSystemException ofLog) {
      failure = ofLog.getApplicationException();
    }
    assertEquals(UncheckedXashardException.class, failure.getClass());
    assertEnded(order, false);
  }

  @Test
  void healthNamesEachShardsPrimaryOrItsFault() {
    Health health = context.getBean("xashardHealthIndicator", HealthIndicator.class).health();
    assertEquals("DOWN", health.getStatus().getCode());
    Map<String, Object> details = health.getDetails();
    assertEquals(Map.of("shard", "west", "primary", "west-0"), details.get("westShard"));
    assertTrue(details.get("northShard").toString().contains("shard west"), details.toString());
  }

  private TransactionalShard shard(String name) {
    return context.getBean(name, TransactionalShard.class);
  }

  private Op overdraft() {
    return Op.add("paid", order, -100, 0, 100);
  }

  private static Op malformed() {
    return Op.get("paid", "k".repeat(5000));
  }

  private UncheckedXashardException assertOrderFails(Shop.Work afterwards) throws Exception {
    Shop.Work work =
        () -> {
          shop.order(order);
          afterwards.run();
        };
    UncheckedXashardException failure =
        assertThrows(UncheckedXashardException.class, () -> shop.transact(work));
    assertEnded(order, false);
    return failure;
  }

  private void assertEnded(String id, boolean committed) throws Exception {
    assertEquals(committed ? "30" : null, Servers.read("paid", id));
    assertEquals(committed, Servers.query("select id from orders").contains(id));
    assertEquals(committed, broker.messages().contains(id));
    Servers.assertUnlocked("paid", id);
  }
}
