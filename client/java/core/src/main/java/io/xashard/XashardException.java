package io.xashard;

import java.util.OptionalInt;
import javax.transaction.xa.XAException;

/** A refusal or a failure. {@link #errorCode} is its XA code, and the message says what to do. */
public final class XashardException extends XAException {
  private static final long serialVersionUID = 1L;

  private final int op;

  XashardException(int code, String message) {
    this(code, message, -1);
  }

  XashardException(int code, String message, int op) {
    super(message);
    this.errorCode = code;
    this.op = op;
  }

  /** Whether the branch is certainly rolled back. */
  public boolean isRollback() {
    return errorCode >= XA_RBBASE && errorCode <= XA_RBEND;
  }

  /** The index of the op that failed. */
  public OptionalInt op() {
    return op < 0 ? OptionalInt.empty() : OptionalInt.of(op);
  }
}
