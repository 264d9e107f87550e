package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import jakarta.transaction.RollbackException;
import jakarta.transaction.TransactionManager;
import java.io.IOException;
import java.nio.file.Path;
import java.sql.SQLException;
import java.util.List;
import java.util.UUID;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** One Narayana transaction over xashard and PostgreSQL, with the core jar alone. */
class NarayanaIT {
  private final String order = UUID.randomUUID().toString();
  @TempDir private Path folder;

  @BeforeAll
  static void setUp() throws Exception {
    Application.keepLogIn(Servers.FOLDER.resolve("narayana"));
  }

  @BeforeEach
  void awaitShard() throws Exception {
    Servers.awaitAllReady();
  }

  @Test
  void commitsInBoth() throws Exception {
    Application.begin(order).commit();
    assertEnded(true);
  }

  @Test
  void rollsBackInBoth() throws Exception {
    Application.begin(order).rollback();
    assertEnded(false);
  }

  @Test
  void aVetoRollsBackThePreparedBranches() throws Exception {
    TransactionManager manager = Application.begin(order);
    Bystander.Step veto =
        () -> {
          assertPrepared(1);
          throw new IOException("no");
        };
    manager.getTransaction().enlistResource(new Bystander(veto, Bystander.NOTHING));
    assertThrows(RollbackException.class, manager::commit);
    assertEnded(false);
  }

  @Test
  void aFailedOpRollsBackPostgres() throws Exception {
    TransactionManager manager = Application.begin(order);
    XashardResource joined = Application.EAST.resource();
    manager.getTransaction().enlistResource(joined);
    XAException refusal =
        assertThrows(XAException.class, () -> joined.run(Op.checkAbsent("paid", order)));
    assertEquals(XAException.XA_RBINTEGRITY, refusal.errorCode);
    assertThrows(RollbackException.class, manager::commit);
    assertEnded(false);
  }

  @Test
  void twoLimitedTokensOfOneShardCommitTogether() throws Exception {
    new TwoTokens().assertCommitTogether(com.arjuna.ats.jta.TransactionManager.transactionManager());
  }

  @Test
  void aFailoverBetweenPrepareAndCommitCommits() throws Exception {
    Bystander.Step failover =
        () -> {
          assertPrepared(1);
          Servers.killPrimary();
        };
    Application.begin(order, new Bystander(Bystander.NOTHING, failover)).commit();
    assertEnded(true);
  }

  @Test
  void aFailoverBeforePrepareRollsBack() throws Exception {
    TransactionManager manager = Application.begin(order);
    Servers.killPrimary();
    assertThrows(RollbackException.class, manager::commit);
    assertEnded(false);
  }

  @Test
  void recoveryCommitsAfterAHaltBehindTheCommitRecord() throws Exception {
    runJvm("halt-after-decision", Application.HALTED);
    assertPrepared(1);
    Servers.killPrimary();
    runJvm("recover", 0);
    assertEnded(true);
  }

  @Test
  void recoveryRollsBackAfterAHaltAheadOfTheCommitRecord() throws Exception {
    runJvm("halt-before-decision", Application.HALTED);
    assertPrepared(1);
    runJvm("recover", 0);
    assertEnded(false);
  }

  private void runJvm(String action, int exitCode) throws Exception {
    List<String> arguments = List.of(folder.toString(), action, order);
    Path log = folder.resolve(action + ".log");
    try (Jvm jvm = Jvm.ofClass(log, Manager.NARAYANA, Application.class, arguments)) {
      jvm.awaitExit(exitCode);
    }
  }

  private void assertEnded(boolean committed) throws Exception {
    Servers.awaitAllReady();
    assertPrepared(0);
    assertEquals(committed ? "30" : null, Servers.read("paid", order));
    assertEquals(committed ? 1 : 0, count("orders where id = '" + order + "'"));
  }

  private static void assertPrepared(int branches) throws Exception {
    assertEquals(branches, Application.EAST.resource().recover(XAResource.TMSTARTRSCAN).length);
    assertEquals(branches, count("pg_prepared_xacts"));
  }

  private static int count(String rows) throws SQLException {
    return Servers.query("select 1 from " + rows).size();
  }
}
