package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.gson.JsonElement;
import com.google.gson.JsonNull;
import com.google.gson.JsonParser;
import com.google.gson.JsonPrimitive;
import java.nio.file.Files;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.List;
import java.util.Optional;
import java.util.OptionalInt;
import java.util.Set;
import java.util.UUID;
import java.util.concurrent.FutureTask;
import java.util.concurrent.TimeUnit;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;
import org.junit.jupiter.api.Assertions;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;

/** The XA calls on a real shard, with no manager between. */
class ResourceIT {
  private static final Shard EAST = Servers.east().build();
  private static final JsonElement ONE = new JsonPrimitive(1);

  private final XashardResource resource = EAST.resource();
  private final String key = UUID.randomUUID().toString();
  private final Xid xid = BranchId.parse(key);

  @BeforeEach
  void awaitShard() throws Exception {
    Servers.awaitAllReady();
  }

  @Test
  void everyOpGivesItsResult() throws Exception {
    String odd = "a/../%2F \"é\" \uD83D\uDE00";
    String exact = "{\"big\":123456789012345678901234567890,\"price\":1.10,\"none\":null}";
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.run(
        List.of(
            Op.checkAbsent("ops", odd),
            Op.insert("ops", odd, JsonParser.parseString(exact)),
            Op.put("ops", "b", JsonNull.INSTANCE),
            Op.add("ops", "c", 1),
            Op.check("ops", "c", ONE)));
    assertEquals(exact, resource.run(Op.get("ops", odd)).value().orElseThrow().toString());
    assertEquals(Optional.of(JsonNull.INSTANCE), resource.run(Op.getForUpdate("ops", "b")).value());
    assertEquals(Optional.empty(), resource.run(Op.get("ops", "d")).value());
    Result sum = resource.run(Op.add("ops", "c", Long.MAX_VALUE - 1));
    assertEquals(Long.MAX_VALUE, sum.value().orElseThrow().getAsLong());
    Result page = resource.run(Op.scan("ops", "", null, 2));
    assertEquals(List.of(odd, "b"), List.copyOf(page.rows().keySet()));
    assertTrue(page.more());
    assertTrue(resource.run(Op.delete("ops", "c")).found());
    assertEquals(Set.of("b"), resource.run(Op.scan("ops", "", odd, 2)).rows().keySet());
    assertFails(XAException.XAER_INVAL, () -> resource.run(Op.get("ops", "\uD83D")));
    resource.end(xid, XAResource.TMSUCCESS);
    resource.commit(xid, true);
    assertEquals("null", Servers.read("ops", "b"));
  }

  @Test
  void aBackwardScanPagesFromTheLastKey() throws Exception {
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.run(List.of(1, 2, 3).stream().map(last -> Op.put("t", key + last, ONE)).toList());
    Result first = resource.run(Op.scanBackward("t", key, null, 2));
    assertEquals(List.of(key + 3, key + 2), List.copyOf(first.rows().keySet()));
    assertTrue(first.more());
    Result second = resource.run(Op.scanBackward("t", key, key + 2, 2));
    assertEquals(Set.of(key + 1), second.rows().keySet());
    resource.rollback(xid);
  }

  @Test
  void aFailedOpIsNamedAndRollsBack() throws Exception {
    resource.start(xid, XAResource.TMNOFLAGS);
    List<Op> ops = List.of(Op.put("t", key, ONE), Op.add("t", key, -2, 0, 10));
    XashardException refusal = assertFails(XAException.XA_RBINTEGRITY, () -> resource.run(ops));
    assertEquals(OptionalInt.of(1), refusal.op());
    assertTrue(refusal.isRollback());
    resource.rollback(xid);
    assertNull(Servers.read("t", key));
  }

  @Test
  void aBranchIsSuspendedResumedAndJoined() throws Exception {
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.run(Op.add("t", key, 1));
    resource.end(xid, XAResource.TMSUSPEND);
    resource.start(xid, XAResource.TMRESUME);
    XashardResource second = EAST.resource();
    assertFails(XAException.XAER_DUPID, () -> second.start(xid, XAResource.TMNOFLAGS));
    second.start(xid, XAResource.TMJOIN);
    second.run(Op.add("t", key, 1));
    second.end(xid, XAResource.TMSUCCESS);
    assertFails(XAException.XAER_PROTO, () -> second.prepare(xid));
    resource.end(xid, XAResource.TMSUCCESS);
    resource.commit(xid, true);
    assertEquals("2", Servers.read("t", key));
  }

  @Test
  void oneWhoSuspendsLeavesTheOthersOfABranchAtWork() throws Exception {
    XashardResource second = EAST.resource();
    resource.start(xid, XAResource.TMNOFLAGS);
    second.start(xid, XAResource.TMJOIN);
    resource.end(xid, XAResource.TMSUSPEND);
    assertFails(XAException.XAER_PROTO, () -> resource.run(Op.add("t", key, 1)));
    assertFails(XAException.XAER_PROTO, () -> resource.end(xid, XAResource.TMSUSPEND));
    second.run(Op.add("t", key, 1));
    second.end(xid, XAResource.TMSUCCESS);
    assertFails(XAException.XAER_PROTO, () -> second.prepare(xid));
    resource.start(xid, XAResource.TMRESUME);
    resource.run(Op.add("t", key, 1));
    resource.end(xid, XAResource.TMSUCCESS);
    resource.commit(xid, true);
    assertEquals("2", Servers.read("t", key));
  }

  @Test
  void anotherResourceResumesABranchUnlessItHasEnded() throws Exception {
    XashardResource second = EAST.resource();
    assertFails(XAException.XAER_NOTA, () -> second.start(xid, XAResource.TMRESUME));
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.end(xid, XAResource.TMSUSPEND);
    second.start(xid, XAResource.TMRESUME);
    second.run(Op.add("t", key, 1));
    second.end(xid, XAResource.TMSUCCESS);
    assertFails(XAException.XAER_PROTO, () -> second.start(xid, XAResource.TMRESUME));
    second.commit(xid, true);
    assertEquals("1", Servers.read("t", key));
  }

  @Test
  void aBranchIsSuspendedAndResumedAfterARefusedOp() throws Exception {
    resource.start(xid, XAResource.TMNOFLAGS);
    assertRolledBack(() -> resource.run(Op.add("t", key, -1, 0, 0)));
    resource.end(xid, XAResource.TMSUSPEND);
    Xid inner = BranchId.parse(key + ",inner");
    work(resource, inner, Op.put("t", key, ONE));
    resource.commit(inner, true);
    resource.start(xid, XAResource.TMRESUME);
    assertRolledBack(() -> resource.end(xid, XAResource.TMSUCCESS));
    resource.rollback(xid);
    assertEquals("1", Servers.read("t", key));
  }

  @Test
  void opsWhoseAnswerIsLostCannotCommitAfterASuspension() throws Exception {
    try (LossyProxy proxy = new LossyProxy("ops")) {
      XashardResource lossy = proxy.resource();
      lossy.start(xid, XAResource.TMNOFLAGS);
      assertFails(XAException.XAER_RMFAIL, () -> lossy.run(Op.add("t", key, 1)));
      assertFails(XAException.XA_RBCOMMFAIL, () -> lossy.run(Op.add("t", key, 1)));
      lossy.end(xid, XAResource.TMSUSPEND);
      assertFails(XAException.XAER_NOTA, () -> resource.start(xid, XAResource.TMRESUME));
      lossy.start(xid, XAResource.TMRESUME);
      assertFails(XAException.XA_RBCOMMFAIL, () -> lossy.end(xid, XAResource.TMSUCCESS));
    }
    Servers.assertUnlocked("t", key);
  }

  @Test
  void anInterruptedThreadEndsItsBranchesAndStaysInterrupted() throws Exception {
    Xid other = BranchId.parse(key + ",other");
    work(resource, other, Op.put("u", key, ONE));
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.run(Op.put("t", key, ONE));
    Thread.currentThread().interrupt();
    try {
      resource.rollback(other);
      resource.end(xid, XAResource.TMSUCCESS);
      resource.prepare(xid);
      resource.commit(xid, false);
    } finally {
      assertTrue(Thread.interrupted());
    }
    Servers.assertUnlocked("u", key);
    assertEquals("1", Servers.read("t", key));
  }

  @Test
  void anInterruptEndsAWaitForALockAndTheBranchFreesItsOwn() throws Exception {
    work(resource, xid, Op.put("t", key, ONE));
    XashardResource waiter = Servers.east().lockWait(Duration.ofHours(1)).build().resource();
    Xid other = BranchId.parse(key + ",other");
    waiter.start(other, XAResource.TMNOFLAGS);
    waiter.run(Op.put("u", key, ONE));
    FutureTask<Boolean> waiting =
        new FutureTask<>(
            () -> {
              assertFails(XAException.XAER_RMFAIL, () -> waiter.run(Op.get("t", key)));
              assertRolledBack(() -> waiter.end(other, XAResource.TMFAIL));
              waiter.rollback(other);
              return Thread.interrupted();
            });
    Thread thread = new Thread(waiting);
    thread.start();
    Servers.await("the wait", () -> Servers.lockWaiters() == 1);
    thread.interrupt();
    assertTrue(waiting.get(Servers.PATIENCE.toSeconds() / 2, TimeUnit.SECONDS));
    Servers.assertUnlocked("u", key);
    resource.rollback(xid);
  }

  @Test
  void aUrlOfAnotherShardIsRefusedByNameOrPassedOver() throws Exception {
    String west = Servers.url(Servers.WEST);
    Shard.Builder misled = Shard.at(west).name("east").retryFor(Duration.ZERO);
    assertUnavailable(misled, "shard west, not of \"east\"");
    assertFails(XAException.XAER_RMFAIL, misled.build()::status);

    XashardResource mixed = Shard.at(west, Servers.url(0)).name("east").build().resource();
    work(mixed, xid, Op.put("t", key, ONE));
    mixed.commit(xid, true);
    assertEquals("1", Servers.read("t", key));
  }

  @Test
  void urlsOfTwoShardsAreRefusedWithNoNameGiven() {
    XashardResource mixed = Shard.at(Servers.url(Servers.WEST), Servers.url(0)).build().resource();
    XashardException refusal =
        assertFails(XAException.XAER_RMFAIL, () -> mixed.start(xid, XAResource.TMNOFLAGS));
    assertTrue(refusal.getMessage().matches(".*east=.*west=.*"), refusal.getMessage());
  }

  @Test
  void oneShardIsOneResourceManagerWhateverItsUrls() throws Exception {
    assertTrue(resource.isSameRM(Shard.at(Servers.url(1)).build().resource()));
    assertTrue(Shard.at(Servers.url(2)).name("east").build().resource().isSameRM(resource));
    Assertions.assertFalse(resource.isSameRM(Shard.at(Servers.url(Servers.WEST)).build().resource()));

    String token = Files.readString(Servers.FOLDER.resolve("token"));
    Shard east = Servers.east().token(token).build();
    Shard namesake =
        Shard.at(Servers.SECURE_URL).ca(Servers.FOLDER.resolve("tls.crt")).token(token).build();
    assertEquals(new ShardStatus("east", "east-0"), namesake.status());
    assertEquals("east", east.status().name());
    Assertions.assertFalse(east.resource().isSameRM(namesake.resource()));
  }

  @Test
  void timesPastADayAreCapped() throws Exception {
    Duration forever = ChronoUnit.FOREVER.getDuration();
    XashardResource patient =
        Servers.east().answerWait(forever).retryFor(forever).build().resource();
    for (int seconds : List.of(172_800, Integer.MAX_VALUE)) {
      assertTrue(patient.setTransactionTimeout(seconds));
      assertEquals(86_400, patient.getTransactionTimeout());
      work(patient, xid, Op.get("t", key));
      patient.rollback(xid);
    }
  }

  @Test
  void aBranchThatOnlyReadIsReadOnly() throws Exception {
    work(resource, xid, Op.get("t", key));
    assertEquals(XAResource.XA_RDONLY, resource.prepare(xid));
    resource.rollback(xid);
  }

  @Test
  void aUseOfAnXidThatDiedWithItsPrimaryIsNotTakenForTheOneThatCommitted() throws Exception {
    work(resource, xid, Op.add("t", key, 1));
    resource.commit(xid, true);
    work(resource, xid, Op.add("t", key, 1));
    Servers.killPrimary();
    Servers.awaitAllReady();
    assertRolledBack(() -> resource.commit(xid, true));
    assertEquals("1", Servers.read("t", key));
  }

  @Test
  void aBranchThatOthersMayHaveCommittedIsNotCalledRolledBack() throws Exception {
    assertFails(XAException.XAER_RMFAIL, () -> resource.commit(xid, true));
    assertFails(XAException.XAER_NOTA, () -> resource.rollback(xid));
  }

  @Test
  void aFailedBranchDoesNotPrepare() throws Exception {
    resource.start(xid, XAResource.TMNOFLAGS);
    resource.end(xid, XAResource.TMFAIL);
    assertRolledBack(() -> resource.prepare(xid));
  }

  @Test
  void timeoutsReachTheShard() throws Exception {
    prepare(resource, xid, key);
    XashardResource hasty = Servers.east().lockWait(Duration.ofMillis(10)).build().resource();
    hasty.start(BranchId.parse(key + ",hasty"), XAResource.TMNOFLAGS);
    assertFails(XAException.XA_RBTIMEOUT, () -> hasty.run(Op.get("t", key)));
    resource.rollback(xid);

    XashardResource brief = EAST.resource();
    brief.setTransactionTimeout(2);
    brief.start(xid, XAResource.TMNOFLAGS);
    Thread.sleep(3000);
    assertRolledBack(() -> brief.end(xid, XAResource.TMSUCCESS));
  }

  @Test
  void theFirstRecoverListsEveryOutsideBranchByteForByte() throws Exception {
    Set<Xid> prepared =
        Set.of(
            BranchId.parse("ab,c"),
            BranchId.parse("a,bc"),
            BranchId.parse("0x2e2e,,0"),
            BranchId.parse("0x00ff2f252c27,0x3078,-2"),
            new BranchId("ff".repeat(64), "00".repeat(64), 131077));
    for (Xid branch : prepared) {
      prepare(resource, branch, branch.toString());
    }
    work(resource, xid, Op.put("t", key, ONE));
    String home = "{\"home\": {\"shard\": \"west\", \"uid\": \"0123456789abcdef\"}}";
    assertEquals(200, Servers.send(0, "POST", "/v1/xa/" + xid + "/prepare", home).statusCode());

    Xid[] listed = resource.recover(XAResource.TMSTARTRSCAN);
    assertEquals(prepared, Set.of(listed));
    assertEquals(0, resource.recover(XAResource.TMNOFLAGS).length);
    assertEquals(0, resource.recover(XAResource.TMENDRSCAN).length);
    for (Xid branch : listed) {
      resource.commit(branch, false);
    }
    // Its home does not exist, so only force can end it.
    String force = "{\"heuristic\": true}";
    assertEquals(200, Servers.send(0, "POST", "/v1/xa/" + xid + "/rollback", force).statusCode());
    resource.forget(xid);
    assertEquals(0, resource.recover(XAResource.TMSTARTRSCAN | XAResource.TMENDRSCAN).length);
  }

  @Test
  void aForcedOutcomeIsReportedUntilForgotten() throws Exception {
    prepare(resource, xid, key);
    Servers.send(0, "POST", "/v1/xa/" + xid + "/rollback", "{\"heuristic\": true}");
    assertFails(XAException.XA_HEURRB, () -> resource.commit(xid, false));
    assertEquals(List.of(xid), List.of(resource.recover(XAResource.TMSTARTRSCAN)));
    resource.forget(xid);
    assertEquals(0, resource.recover(XAResource.TMSTARTRSCAN).length);
  }

  @Test
  void aRepeatedOutcomeSucceedsAndTheOppositeOneIsHeuristic() throws Exception {
    assertFails(XAException.XAER_NOTA, () -> resource.commit(xid, false));
    prepare(resource, xid, key);
    resource.commit(xid, false);
    Servers.killPrimary();
    resource.commit(xid, false);
    assertFails(XAException.XA_HEURCOM, () -> resource.rollback(xid));

    Xid other = BranchId.parse(key + ",other");
    Servers.awaitAllReady();
    prepare(resource, other, key);
    resource.rollback(other);
    resource.rollback(other);
    assertFails(XAException.XA_HEURRB, () -> resource.commit(other, false));
  }

  @Test
  void aCommitWhoseAnswerIsLostIsResentAndAppliedOnce() throws Exception {
    for (boolean onePhase : List.of(false, true)) {
      try (LossyProxy proxy = new LossyProxy("commit")) {
        Xid branch = BranchId.parse(key + "," + onePhase);
        work(resource, branch, Op.add("t", key, 1));
        if (!onePhase) {
          resource.prepare(branch);
        }
        proxy.resource().commit(branch, onePhase);
        assertEquals(2, proxy.sent());
      }
    }
    assertEquals("2", Servers.read("t", key));
  }

  @Test
  void opsWhoseAnswerIsLostAreNotResentAndCannotCommit() throws Exception {
    try (LossyProxy proxy = new LossyProxy("ops")) {
      XashardResource lossy = proxy.resource();
      lossy.start(xid, XAResource.TMNOFLAGS);
      Exception loss = assertFails(XAException.XAER_RMFAIL, () -> lossy.run(Op.add("t", key, 1)));
      assertTrue(loss.getMessage().endsWith("can only roll back"), loss.getMessage());
      assertEquals(1, proxy.sent());
      assertFails(XAException.XA_RBCOMMFAIL, () -> lossy.end(xid, XAResource.TMSUCCESS));
      assertRolledBack(() -> lossy.commit(xid, true));
    }
    assertNull(Servers.read("t", key));
  }

  @Test
  void aSecureShardNeedsItsCaAndToken() throws Exception {
    Shard.Builder secure =
        Shard.at(Servers.SECURE_URL).answerWait(Servers.PATIENCE).retryFor(Duration.ZERO);
    assertUnavailable(secure, "check the CA");
    assertUnavailable(secure.ca(Servers.FOLDER.resolve("tls.crt")), "UNAUTHORIZED");
    assertUnavailable(secure.token("wrong"), "UNAUTHORIZED");

    secure.token(Files.readString(Servers.FOLDER.resolve("token"))).retryFor(Servers.PATIENCE);
    XashardResource allowed = secure.build().resource();
    prepare(allowed, xid, key);
    allowed.commit(xid, false);
    allowed.start(xid, XAResource.TMNOFLAGS);
    assertEquals(Optional.of(ONE), allowed.run(Op.get("t", key)).value());
    allowed.rollback(xid);
  }

  private void assertUnavailable(Shard.Builder shard, String cause) {
    XashardException refusal =
        assertFails(XAException.XAER_RMFAIL, () -> shard.build().resource().commit(xid, false));
    assertTrue(refusal.getMessage().contains(cause), refusal.getMessage());
  }

  private static void assertRolledBack(Executable call) {
    XashardException failure = assertThrows(XashardException.class, call);
    assertTrue(failure.isRollback(), failure.getMessage());
  }

  private static XashardException assertFails(int code, Executable call) {
    XashardException failure = assertThrows(XashardException.class, call);
    assertEquals(code, failure.errorCode, failure.getMessage());
    return failure;
  }

  private static void work(XashardResource on, Xid branch, Op op) throws XAException {
    on.start(branch, XAResource.TMNOFLAGS);
    on.run(op);
    on.end(branch, XAResource.TMSUCCESS);
  }

  private static void prepare(XashardResource on, Xid branch, String key) throws XAException {
    work(on, branch, Op.put("t", key, ONE));
    assertEquals(XAResource.XA_OK, on.prepare(branch));
  }
}
