package io.xashard;

import java.util.List;
import java.util.Optional;
import java.util.OptionalInt;
import javax.transaction.xa.XAException;

/** A refusal or a failure. {@link #errorCode} is its XA code, and the message says what to do. */
public final class XashardException extends XAException {
  private static final long serialVersionUID = 1L;

  private final int op;
  /** Null unless a key belongs elsewhere. */
  private final String owner;

  XashardException(int code, String message) {
    this(code, message, -1, null);
  }

  XashardException(int code, String message, int op, String owner) {
    super(message);
    this.errorCode = code;
    this.op = op;
    this.owner = owner;
  }

  /** Whether the branch is certainly rolled back. */
  public boolean isRollback() {
    return errorCode >= XA_RBBASE && errorCode <= XA_RBEND;
  }

  /** The index of the op that failed. */
  public OptionalInt op() {
    return op < 0 ? OptionalInt.empty() : OptionalInt.of(op);
  }

  /** The shard that owns a key which this one refused. None of the request's ops has then run. */
  public Optional<String> owner() {
    return Optional.ofNullable(owner);
  }

  /** For a request whose ops had these indexes in the caller's list. */
  XashardException renumbered(List<Integer> indexes) {
    if (op < 0) {
      return this;
    }
    int index = indexes.get(op);
    String message = getMessage().replaceFirst("^(\\w+: op )" + op + ":", "$1" + index + ":");
    return new XashardException(errorCode, message, index, owner);
  }
}
