package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.atomikos.icatch.config.Configuration;
import com.atomikos.icatch.jta.UserTransactionManager;
import io.xashard.jta.AtomikosResource;
import jakarta.transaction.RollbackException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.UUID;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Assertions;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** Atomikos reports an unknown outcome as a success. These have no resource but shards. */
class AtomikosIT {
  private static final UserTransactionManager MANAGER = new UserTransactionManager();

  private final String key = UUID.randomUUID().toString();

  enum Registration {
    ATOMIKOS_RESOURCE,
    PROGRAMS_OWN
  }

  @BeforeAll
  static void start() throws Exception {
    String log = Servers.FOLDER.resolve("atomikos").toString();
    System.setProperty("com.atomikos.icatch.log_base_dir", log);
    System.setProperty("com.atomikos.icatch.tm_unique_name", "lone");
    System.setProperty("com.atomikos.icatch.oltp_retry_interval", "10");
    MANAGER.setForceShutdown(true);
    MANAGER.init();
  }

  @AfterAll
  static void stop() {
    MANAGER.close();
  }

  @BeforeEach
  void awaitShard() throws Exception {
    Servers.awaitAllReady();
  }

  @AfterEach
  void removeResources() {
    List.of("east", "west", "paid", "owed").forEach(Configuration::removeResource);
  }

  @ParameterizedTest
  @EnumSource
  void aCommitThatMeetsADyingPrimaryIsNotLost(Registration registration) throws Exception {
    try (LossyProxy proxy = LossyProxy.losingRequests("commit", 1, Servers::killPrimary)) {
      pay(proxy.shard().retryFor(Servers.PATIENCE).build(), registration);
      MANAGER.commit();
    }
    Servers.awaitAllReady();
    assertEquals("30", Servers.read("paid", key));
  }

  @ParameterizedTest
  @EnumSource
  void aCommitThatCannotBeDeliveredIsMadeLater(Registration registration) throws Exception {
    try (LossyProxy proxy = LossyProxy.losingRequests("commit", 8, Bystander.NOTHING)) {
      pay(proxy.shard().retryFor(Duration.ZERO).build(), registration);
      MANAGER.commit();
      Servers.await("the commit", () -> "30".equals(Servers.read("paid", key)));
    }
  }

  @ParameterizedTest
  @EnumSource
  void aLostStepAheadOfTheCommitIsReportedAsARollback(Registration registration) throws Exception {
    for (String verb : List.of("end", "prepare")) {
      for (boolean arrives : List.of(true, false)) {
        try (LossyProxy proxy =
            arrives ? new LossyProxy(verb) : LossyProxy.losingRequests(verb, 1, Bystander.NOTHING)) {
          pay(proxy.shard().build(), registration);
          assertThrows(RollbackException.class, MANAGER::commit);
        }
        Servers.assertUnlocked("paid", key);
        assertNull(Servers.read("paid", key));
        Configuration.removeResource("east");
      }
    }
  }

  @Test
  void anAtomikosResourceIsPreparedBeforeTheCommitIsLogged() throws Exception {
    List<Integer> logged = new ArrayList<>();
    Bystander.Step readLog =
        () -> logged.add(Configuration.getRecoveryLog().getPendingTransactionRecords().size());
    readLog.run();
    try (LossyProxy proxy = LossyProxy.losingRequests("prepare", 1, readLog)) {
      pay(proxy.shard().build(), Registration.ATOMIKOS_RESOURCE);
      assertThrows(RollbackException.class, MANAGER::commit);
    }
    assertTrue(logged.get(1) <= logged.get(0), logged.toString());
  }

  @Test
  void twoLimitedTokensOfOneShardCommitTogetherAndAreEachRecovered() throws Exception {
    TwoTokens shard = new TwoTokens();
    Configuration.addResource(new AtomikosResource("paid", shard.paid()));
    Configuration.addResource(new AtomikosResource("owed", shard.owed()));
    MANAGER.setTransactionTimeout((int) Servers.PATIENCE.toSeconds());
    shard.assertCommitTogether(MANAGER);
    // Recovery makes this set, and asks only its members.
    assertEquals(2, new HashSet<>(Configuration.getResources()).size());
  }

  @Test
  void aSilentShardDoesNotHoldUpTheOthers() throws Exception {
    try (ServerSocket silent = new ServerSocket(0, 50, InetAddress.getLoopbackAddress())) {
      Shard west =
          Shard.at("http://localhost:" + silent.getLocalPort())
              .answerWait(Duration.ofHours(1))
              .retryFor(Duration.ZERO)
              .build();
      Configuration.addResource(new AtomikosResource("west", west));
      Assertions.assertTimeoutPreemptively(
          Servers.PATIENCE,
          () -> {
            pay(Servers.east().build(), Registration.ATOMIKOS_RESOURCE);
            MANAGER.commit();
          });
    }
    assertEquals("30", Servers.read("paid", key));
  }

  private void pay(Shard shard, Registration registration) throws Exception {
    if (registration == Registration.ATOMIKOS_RESOURCE) {
      Configuration.addResource(new AtomikosResource("east", shard));
    } else {
      PlainAtomikosResource.register("east", shard.resource());
    }
    MANAGER.setTransactionTimeout((int) Servers.PATIENCE.toSeconds());
    MANAGER.begin();
    XashardResource resource = shard.resource();
    MANAGER.getTransaction().enlistResource(resource);
    resource.run(Op.add("paid", key, 30));
  }
}
