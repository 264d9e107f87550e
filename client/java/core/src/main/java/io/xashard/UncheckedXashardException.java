package io.xashard;

import java.util.OptionalInt;

/** An {@link XashardException} in the form that makes {@code @Transactional} roll back. */
public final class UncheckedXashardException extends RuntimeException {
  private static final long serialVersionUID = 1L;

  private final XashardException failure;

  /** Takes the cause's message. */
  public UncheckedXashardException(XashardException cause) {
    super(cause.getMessage(), cause);
    failure = cause;
  }

  /** One of the codes of {@link javax.transaction.xa.XAException}. */
  public int errorCode() {
    return failure.errorCode;
  }

  /** The index of the op that failed. */
  public OptionalInt op() {
    return failure.op();
  }
}
