package io.xashard;

import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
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
  private static final int DEFAULT_TIMEOUT_SECONDS = 60;
  private static final String COMMITTED = "committed";
  private static final String ROLLED_BACK = "rolled_back";

  private final Replicas replicas;
  private final Duration lockWait;
  private volatile int timeoutSeconds = DEFAULT_TIMEOUT_SECONDS;
  private volatile BranchId current;
  /** Whether ops of the current branch went unanswered, so that nobody knows what it holds. */
  private volatile boolean opsUnknown;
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
    BranchId branch = current;
    if (branch == null) {
      throw new XashardException(
          XAException.XAER_PROTO, "the resource has no branch: enlist it in a transaction first");
    }
    if (ops.isEmpty()) {
      return List.of();
    }
    JsonArray list = new JsonArray();
    ops.forEach(op -> list.add(op.json()));
    JsonObject body = new JsonObject();
    body.add("ops", list);
    Answer answer = replicas.postOnce(path(branch, "ops"), body, lockWait);
    if (answer.isUnknown()) {
      opsUnknown = true;
    }
    JsonArray results = ofOpenBranch(answer).body().getAsJsonArray("results");
    return results.asList().stream().map(Result::of).toList();
  }

  @Override
  public void start(Xid xid, int flags) throws XashardException {
    if (current != null) {
      throw new XashardException(
          XAException.XAER_PROTO, "the resource is in branch " + current + ": end that first");
    }
    JsonObject body =
        switch (flags) {
          case TMNOFLAGS -> limits();
          case TMJOIN -> flag("join");
          case TMRESUME -> flag("resume");
          default -> throw badFlags("start", flags);
        };
    replicas.postOnce(path(xid, "start"), body, Duration.ZERO).orThrow();
    opsUnknown = false;
    current = BranchId.of(xid);
    uncommitted = current;
    if (current.equals(inDoubt)) {
      inDoubt = null;
    }
  }

  @Override
  public void end(Xid xid, int flags) throws XashardException {
    JsonObject body =
        switch (flags) {
          case TMSUCCESS -> new JsonObject();
          case TMSUSPEND -> flag("suspend");
          case TMFAIL -> flag("fail");
          default -> throw badFlags("end", flags);
        };
    String path = path(xid, "end");
    if (BranchId.of(xid).equals(current)) {
      current = null;
      if (opsUnknown) {
        replicas.postUntilAnswered(path, flag("fail"));
        throw new XashardException(
            XAException.XA_RBCOMMFAIL, "the branch's ops got no answer: run the transaction again");
      }
    }
    ofOpenBranch(replicas.postOnce(path, body, Duration.ZERO));
  }

  @Override
  public int prepare(Xid xid) throws XashardException {
    Answer answer = replicas.postOnce(path(xid, "prepare"), new JsonObject(), Duration.ZERO);
    return ofOpenBranch(answer).is("XA_RDONLY") ? XA_RDONLY : XA_OK;
  }

  @Override
  public void commit(Xid xid, boolean onePhase) throws XashardException {
    JsonObject body = onePhase ? flag("one_phase") : new JsonObject();
    String path = path(xid, "commit");
    boolean isFirstCommit = BranchId.of(xid).equals(uncommitted);
    if (isFirstCommit) {
      uncommitted = null;
    }
    Answer answer = replicas.postUntilAnswered(path, body);
    if (answer.endedAs(COMMITTED)) {
      return;
    }
    if (!onePhase) {
      throwIfEnded(answer, ROLLED_BACK, XAException.XA_HEURRB);
      answer.orThrow();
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
    Answer answer = replicas.postUntilAnswered(path(xid, "rollback"), new JsonObject());
    if (BranchId.of(xid).equals(current)) {
      current = null;
    }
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

  @Override
  public boolean setTransactionTimeout(int seconds) throws XashardException {
    if (seconds < 0) {
      throw new XashardException(
          XAException.XAER_INVAL, "the timeout is negative: give seconds, or 0 for the default");
    }
    timeoutSeconds = seconds == 0 ? DEFAULT_TIMEOUT_SECONDS : seconds;
    return true;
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

  private static String path(Xid xid, String verb) throws XashardException {
    if (xid == null || xid.getGlobalTransactionId() == null) {
      throw new XashardException(XAException.XAER_INVAL, "the XID is null: give " + verb + " one");
    }
    return "/v1/xa/" + BranchId.of(xid) + "/" + verb;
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
