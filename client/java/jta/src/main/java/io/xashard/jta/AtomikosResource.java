package io.xashard.jta;

import com.atomikos.datasource.ResourceTransaction;
import com.atomikos.datasource.xa.XATransactionalResource;
import com.atomikos.icatch.CompositeTransaction;
import io.xashard.Shard;
import javax.transaction.xa.XAResource;

/**
 * A shard as Atomikos enlists and recovers it.
 *
 * <p>Give it to {@code Configuration.addResource} before Atomikos starts, and leave it there until
 * Atomikos has stopped. A round of recovery that lacks it drops the record of a commit that the
 * shard has yet to make, and a later round rolls that branch back.
 */
public final class AtomikosResource extends XATransactionalResource {
  private final Shard shard;

  /** Takes a name of up to 45 bytes that no other resource of the manager has. */
  public AtomikosResource(String name, Shard shard) {
    super(name);
    this.shard = shard;
  }

  @Override
  public ResourceTransaction getResourceTransaction(CompositeTransaction transaction) {
    if (transaction != null) {
      transaction.addParticipant(SecondVoter.INSTANCE);
    }
    return super.getResourceTransaction(transaction);
  }

  @Override
  protected XAResource refreshXAConnection() {
    return shard.resource();
  }
}
