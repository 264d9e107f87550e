package io.xashard;

import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import io.xashard.Associations.Association;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.List;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/**
 * A shard as a transaction manager sees it, and the ops of the branch that it is enlisted in.
 *
 * <p>One thread at a time runs ops. A branch belongs to no resource or connection, so any thread
 * may prepare, commit or roll back any branch.
 */
public final class XashardResource implements XAResource {
  /** The longest timeout or lock wait that a shard takes. */
  static final Duration MAX_WAIT = Duration.ofHours(24);

  /** "ATOM", the format of the XIDs that Atomikos makes. */
  private static final int ATOMIKOS_FORMAT = 0x41544F4D;

  private static final int DEFAULT_TIMEOUT_SECONDS = 60;
  private static final String COMMITTED = "committed";
  private static final String ROLLED_BACK = "rolled_back";

  private final Replicas replicas;
  private final Duration lockWait;
  private final Associations associations = new Associations();
  private volatile int timeoutSeconds = DEFAULT_TIMEOUT_SECONDS;
  /** The last branch that this resource worked in, until it sends a commit for it. */
  private volatile BranchId uncommitted;
  /** The last branch whose one-phase commit ended with its outcome unknown. */
  private volatile BranchId inDoubt;

  XashardResource(Replicas replicas, Duration lockWait) {
    this.replicas = replicas;
    this.lockWait = lockWait;
  }

  /** Runs one op in the current branch. */
  public Result run(Op op) throws XashardException {
    return run(List.of(op)).get(0);
  }

  /** Runs ops in the current branch, in one round trip. There is one result for each. */
  public List<Result> run(List<Op> ops) throws XashardException {
    Association association = associations.current();
    if (association.opsUnanswered) {
      throw opsUnanswered();
    }
    if (ops.isEmpty()) {
      return List.of();
    }
    JsonArray list = new JsonArray();
    ops.forEach(op -> list.add(op.json()));
    JsonObject body = new JsonObject();
    body.add("ops", list);
    // The encoder would write a question mark, and so name another key.
    if (!StandardCharsets.UTF_8.newEncoder().canEncode(body.toString())) {
      throw new XashardException(
          XAException.XAER_INVAL, "a key or value holds half a surrogate pair: send whole text");
    }
    Answer answer = replicas.postWork(path(association.branch, "ops"), body, lockWait);
    // Even if they had no effect: a caller that commits all the same would commit half its work.
    if (answer.errorCode() == XAException.XAER_RMFAIL) {
      association.opsUnanswered = true;
      throw new XashardException(
          XAException.XAER_RMFAIL,
          answer.describe() + ". Whatever became of these ops, the branch can only roll back");
    }
    JsonArray results = ofOpenBranch(answer).body().getAsJsonArray("results");
    return results.asList().stream().map(Result::of).toList();
  }

  @Override
  public void start(Xid xid, int flags) throws XashardException {
    associations.requireNone();
    BranchId branch = branchOf(xid, "start");
    if (flags != TMRESUME || !associations.resume(branch)) {
      try {
        replicas.learnName();
        enter(branch, flags).orThrow();
      } catch (XashardException failure) {
        associations.failedToStart(failure);
        throw failure;
      }
      associations.started(branch);
    }
    uncommitted = branch;
    if (branch.equals(inDoubt)) {
      inDoubt = null;
    }
  }

  private Answer enter(BranchId branch, int flags) throws XashardException {
    return switch (flags) {
      case TMNOFLAGS -> replicas.postWork(path(branch, "start"), limits(), Duration.ZERO);
      case TMJOIN -> replicas.postWork(path(branch, "start"), flag("join"), Duration.ZERO);
      // Another resource suspended it, so to the shard it is active. No ops make sure of that.
      case TMRESUME -> replicas.postWork(path(branch, "ops"), new JsonObject(), Duration.ZERO);
      default -> throw badFlags("start", flags);
    };
  }

  @Override
  public void end(Xid xid, int flags) throws XashardException {
    BranchId branch = branchOf(xid, "end");
    if (flags == TMSUSPEND) {
      // Another resource may resume it, and would not know.
      if (associations.suspend(branch).opsUnanswered) {
        sendRollback(branch);
      }
      return;
    }
    if (flags != TMSUCCESS && flags != TMFAIL) {
      throw badFlags("end", flags);
    }
    Association association = associations.remove(branch);
    if (association != null && association.opsUnanswered) {
      sendRollback(branch);
      throw opsUnanswered();
    }
    JsonObject body = flags == TMFAIL ? flag("fail") : new JsonObject();
    Answer answer = replicas.postOnce(path(branch, "end"), body);
    // Narayana gives up on a lone branch that fails to end, and does not roll it back.
    if (answer.isUnknown()) {
      sendRollback(branch);
    }
    ofOpenBranch(answer);
  }

  @Override
  public int prepare(Xid xid) throws XashardException {
    Answer answer = replicas.postOnce(path(xid, "prepare"), new JsonObject());
    return ofOpenBranch(answer).is("XA_RDONLY") ? XA_RDONLY : XA_OK;
  }

  @Override
  public void commit(Xid xid, boolean onePhase) throws XashardException {
    if (!onePhase) {
      commitPrepared(xid);
    } else if (branchOf(xid, "commit").format() != ATOMIKOS_FORMAT) {
      commitInOnePhase(xid);
    } else if (prepareOrRollBack(xid)) {
      // Atomikos reports every failure here as a success, unless it is a rollback. That is true
      // only of a prepared branch, which its retries and its recovery will commit.
      commitPrepared(xid);
    }
  }

  /** Whether there is something left to commit. */
  private boolean prepareOrRollBack(Xid xid) throws XashardException {
    try {
      return prepare(xid) == XA_OK;
    } catch (XashardException failure) {
      if (failure.isRollback()) {
        throw failure;
      }
      if (sendRollback(xid).endedAs(COMMITTED)) {
        return false;
      }
      XashardException rolledBack =
          new XashardException(XAException.XA_RBCOMMFAIL, failure.getMessage());
      rolledBack.initCause(failure);
      throw rolledBack;
    }
  }

  private void commitPrepared(Xid xid) throws XashardException {
    String path = path(xid, "commit");
    if (BranchId.of(xid).equals(uncommitted)) {
      uncommitted = null;
    }
    Answer answer = replicas.postUntilAnswered(path, new JsonObject());
    if (!answer.endedAs(COMMITTED)) {
      throwIfEnded(answer, ROLLED_BACK, XAException.XA_HEURRB);
      answer.orThrow();
    }
  }

  private void commitInOnePhase(Xid xid) throws XashardException {
    boolean isFirstCommit = BranchId.of(xid).equals(uncommitted);
    if (isFirstCommit) {
      uncommitted = null;
    }
    Answer answer = replicas.postUntilAnswered(path(xid, "commit"), flag("one_phase"));
    if (answer.endedAs(COMMITTED)) {
      return;
    }
    boolean isUntold = answer.isGone() && !answer.endedAs(ROLLED_BACK);
    if (isUntold && (answer.resent() || !isFirstCommit)) {
      inDoubt = BranchId.of(xid);
      throw new XashardException(
          XAException.XAER_RMFAIL,
          "the branch is gone, and an earlier commit may have ended it: read its keys to find out");
    }
    if (answer.isUnknown()) {
      inDoubt = BranchId.of(xid);
    }
    ofOpenBranch(answer);
  }

  @Override
  public void rollback(Xid xid) throws XashardException {
    associations.remove(branchOf(xid, "rollback"));
    Answer answer = sendRollback(xid);
    throwIfEnded(answer, COMMITTED, XAException.XA_HEURCOM);
    // A branch that is gone is what was asked for, unless a commit may have ended it.
    if (!answer.isGone() || BranchId.of(xid).equals(inDoubt) && !answer.endedAs(ROLLED_BACK)) {
      answer.orThrow();
    }
  }

  @Override
  public void forget(Xid xid) throws XashardException {
    Answer answer = replicas.postUntilAnswered(path(xid, "forget"), new JsonObject());
    if (!(answer.isGone() && answer.resent())) {
      answer.orThrow();
    }
  }

  /** Lists everything at the start of a scan, since some managers ask only once. */
  @Override
  public Xid[] recover(int flags) throws XashardException {
    if ((flags & ~(TMSTARTRSCAN | TMENDRSCAN)) != 0) {
      throw badFlags("recover", flags);
    }
    if ((flags & TMSTARTRSCAN) == 0) {
      return new Xid[0];
    }
    replicas.learnName();
    return replicas.get("/v1/xa").orThrow().body().getAsJsonArray("branches").asList().stream()
        .map(JsonElement::getAsJsonObject)
        // A branch with a home is xashard's own to resolve.
        .filter(branch -> !(branch.get("home") instanceof JsonObject))
        .map(branch -> BranchId.parse(branch.get("xid").getAsString()))
        .toArray(Xid[]::new);
  }

  @Override
  public boolean isSameRM(XAResource other) {
    return other instanceof XashardResource resource && replicas.sameAs(resource.replicas);
  }

  @Override
  public int getTransactionTimeout() {
    return timeoutSeconds;
  }

  /** Takes more than 24 hours, which is the most that a shard allows, as 24 hours. */
  @Override
  public boolean setTransactionTimeout(int seconds) throws XashardException {
    if (seconds < 0) {
      throw new XashardException(
          XAException.XAER_INVAL, "the timeout is negative: give seconds, or 0 for the default");
    }
    timeoutSeconds =
        seconds == 0 ? DEFAULT_TIMEOUT_SECONDS : Math.min(seconds, (int) MAX_WAIT.toSeconds());
    return true;
  }

  private Answer sendRollback(Xid xid) throws XashardException {
    return replicas.postUntilAnswered(path(xid, "rollback"), new JsonObject());
  }

  private JsonObject limits() {
    JsonObject body = new JsonObject();
    body.addProperty("timeout_ms", Duration.ofSeconds(timeoutSeconds).toMillis());
    body.addProperty("lock_wait_ms", lockWait.toMillis());
    return body;
  }

  /** An unprepared branch that is gone was rolled back, by its timeout or by a failover. */
  private static Answer ofOpenBranch(Answer answer) throws XashardException {
    if (answer.isGone() && !answer.endedAs(COMMITTED)) {
      throw new XashardException(
          XAException.XA_RBROLLBACK,
          "the branch timed out or died with its primary: run the transaction again");
    }
    return answer.orThrow();
  }

  private static void throwIfEnded(Answer answer, String outcome, int code)
      throws XashardException {
    if (answer.endedAs(outcome)) {
      throw new XashardException(
          code, "someone else ended the branch as " + outcome + ": check the other resources");
    }
  }

  private static XashardException opsUnanswered() {
    return new XashardException(
        XAException.XA_RBCOMMFAIL, "the branch's ops got no answer: run the transaction again");
  }

  private static String path(Xid xid, String verb) throws XashardException {
    return "/v1/xa/" + branchOf(xid, verb) + "/" + verb;
  }

  private static BranchId branchOf(Xid xid, String verb) throws XashardException {
    if (xid == null || xid.getGlobalTransactionId() == null) {
      throw new XashardException(XAException.XAER_INVAL, "the XID is null: give " + verb + " one");
    }
    return BranchId.of(xid);
  }

  private static JsonObject flag(String name) {
    JsonObject body = new JsonObject();
    body.addProperty(name, true);
    return body;
  }

  private static XashardException badFlags(String verb, int flags) {
    return new XashardException(
        XAException.XAER_INVAL,
        verb + " does not take the flags 0x" + Integer.toHexString(flags) + ": see XAResource");
  }
}
